"""Applying the recoding flags to a stream of blocks, between reading and encoding.

A rule is worked out in Python once for each distinct value, and looked up for every other cell.
Where a rule depends on the whole column, the blocks wait in a spool, since a pipe cannot be read
twice.
"""

import contextlib
from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import zip_longest

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.sources import Workspace
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.options.recoding import Merge, Rule, parse_bin, parse_merge, parse_rule
from kyiv_ooc.system.spool import Spool
from kyiv_ooc.table.cells import Cells, bounds_of, padded, strings_of
from kyiv_ooc.table.columns import find_columns, listed
from kyiv_ooc.table.encoding.dictionary import Dictionary, gathered
from kyiv_ooc.table.encoding.encoder import Spill
from kyiv_ooc.table.encoding.values import ItemCells
from kyiv_ooc.table.recoding.hierarchy import load_hierarchies
from kyiv_ooc.table.recoding.rules import (
    OTHER,
    Merging,
    Pooling,
    RecodedColumn,
    Step,
    UnfitError,
    UnsettledError,
    steps_for,
)
from kyiv_ooc.table.schema import Schema, laid_out

_MOST_LABELS = 100
"""A column with more values that its rules cannot take is not a copy with a few labels in it."""
_HEADER_ROWS = 3


class Recoder:
    """The recoding flags, resolved against the columns at `positions`, which the blocks hold.

    Rules for other columns have no effect. Half of the workspace's memory is for counting values,
    and half for remembering results.
    """

    def __init__(
        self, schema: Schema, positions: Sequence[int], options: ReadOptions, workspace: Workspace
    ) -> None:
        names = schema.names
        if not names and (options.recode or options.merge or options.hierarchy or options.bins):
            raise InputError(
                "Transactions have no columns for --recode, --merge, --hierarchy or --bin to name. "
                "If the input is a table, add --input-format csv."
            )
        rules = rules_by_position(names, options)
        widths = bins_by_position(names, positions, options)
        hierarchies = load_hierarchies(
            options.hierarchy, names, sorted({*positions, *rules}), workspace.largest_piece
        )
        self._workspace, self._columns = workspace, []
        for place, position in enumerate(positions):
            column = RecodedColumn(names[position], schema.decimal_comma, hierarchies.get(position))
            if steps := steps_for(column, rules.get(position, []), widths.get(position)):
                is_text = schema.columns[position].type is None
                self._columns.append(_Column(place, steps, options, is_text))
        self.active = bool(self._columns)
        self.buffer_bytes = sum(hierarchy.nbytes for hierarchy in hierarchies.values())
        """Memory that it may hold, beyond a few blocks."""
        if self.active:
            self.buffer_bytes += workspace.memory
        self.notices: list[str] = []
        """Filled when the last block has passed."""

    def recoded(self, blocks: Iterator[ItemCells]) -> Iterator[ItemCells]:
        """The same blocks with the same rows. They must start at the table's first row."""
        columns = self._columns
        steps = sum(len(column.steps) for column in columns)
        memory = self._workspace.memory // (4 * steps or 1)  # a value and its result are kept
        # Every column's first step goes in one pass over the blocks, then every second, and so on.
        for nth_steps in zip_longest(*(column.steps for column in columns)):
            placed = zip(columns, nth_steps, strict=True)
            mappings = [_Mapping(column, step, memory) for column, step in placed if step]
            pooling = [mapping for mapping in mappings if isinstance(mapping.step, Pooling)]
            if plain := [mapping for mapping in mappings if mapping not in pooling]:
                blocks = _mapped(blocks, plain, self._workspace)
            if pooling:
                blocks = _pooled(blocks, pooling, self._workspace)
        yield from blocks
        is_copy = any(column.holds_results for column in columns)
        self.notices = [notice for column in columns for notice in column.finish(is_copy)]


def rules_by_position(names: list[str], options: ReadOptions) -> dict[int, list[Rule | Merge]]:
    """The merges and then the --recode rules of each column that has any, key or not."""
    rules: dict[int, list[Rule | Merge]] = {}
    parsed: list[tuple[str, Rule | Merge]] = [*map(parse_merge, options.merge)]
    parsed += map(parse_rule, options.recode)
    for typed, rule in parsed:
        flag = "--merge" if isinstance(rule, Merge) else "--recode"
        for position in find_columns(names, [typed], flag):
            rules.setdefault(position, []).append(rule)
    return rules


def bins_by_position(
    names: list[str], positions: Sequence[int], options: ReadOptions
) -> dict[int, Decimal]:
    widths: dict[int, Decimal] = {}
    for typed, width in map(parse_bin, options.bins):
        for position in find_columns(names, [typed], "--bin"):
            column = listed([names[position]])
            if position not in positions:
                raise InputError(f"--bin names {column}, which is not a key column. Drop one flag.")
            if widths.setdefault(position, width) != width:
                raise InputError(f"--bin gives {column} two widths. Keep one of them.")
    return widths


class _Column:
    """One column's steps, and what its values show about whether it was recoded before.

    A recoded copy may hold values that its rules cannot take, such as the label of a missing code
    in CSV, and it lacks the values that were merged. Both are errors in any other table.
    """

    def __init__(self, place: int, steps: list[Step], options: ReadOptions, is_text: bool) -> None:
        self.place, self.steps = place, steps
        self._name, self._options, self._is_text = listed([steps[0].column.name]), options, is_text
        self.holds_results = False
        """Whether it was read with a value that one of its rules writes."""
        self.is_pooled = False
        """Whether `rare` finds (other) in it. To pool again would hide values that are rare."""
        self._has_changed = self._has_numbers = False
        self._unfit: dict[str, InputError] = {}

    def result(self, step: Step, text: str, code: str, row: int) -> str:
        """What the step makes of a value that is in this row. May raise `UnsettledError`."""
        if step is self.steps[0] and not (self.holds_results or text.replace(".", "").isdecimal()):
            self.holds_results = any(each.gives(text) for each in self.steps)
        try:
            result = step.recode(text, code)
        except UnfitError as fault:
            result = text
            self._unfit.setdefault(text, self.error(step, row, f"{fault}. {self._cures(row)}"))
        else:
            self._has_numbers = self._has_numbers or any(map(str.isdigit, text))
        self._has_changed |= result != text
        if self._unfit and (self._has_changed or len(self._unfit) > _MOST_LABELS):
            raise next(iter(self._unfit.values()))
        return result

    def error(self, step: Step, row: int, fault: str) -> InputError:
        return InputError(
            f"{step.flag} cannot be applied: row {row + 1:,} of {self._name} {fault}."
        )

    def finish(self, is_copy: bool) -> Iterator[str]:
        """Raise the errors that had to wait for the last row, and yield any notices."""
        # Words among numbers are labels. A text with a digit may be a number written oddly.
        only_words = not any(letter.isdigit() for text in self._unfit for letter in text)
        climbs = self.steps[0].column.hierarchy is not None
        are_labels = self.holds_results or (self._has_numbers and only_words and not climbs)
        if self._unfit and not are_labels:
            raise next(iter(self._unfit.values()))
        if isinstance(merging := self.steps[0], Merging) and merging.unseen:
            lack = f"--merge names {listed(merging.unseen)}, which {self._name} never holds"
            if merging.has_merged or not is_copy:
                raise InputError(
                    f"{lack}. Check the spelling. Missing cells cannot be merged, and NEW?=OLD|OLD "
                    "allows values that are absent."
                )
            yield f"{lack}. The column is taken as merged already."
        if self.is_pooled:
            yield (
                f"{self._name} holds {OTHER} already, so `rare` leaves it as it is. To pool it "
                f"further, first rename {OTHER} with --merge."
            )

    def _cures(self, row: int) -> str:
        options = self._options
        cures = "If it is a missing code, declare it with --na or --na-in"
        if options.na or options.na_in:
            cures = "It is none of the missing codes given, which must match exactly, one to a flag"
        if row < _HEADER_ROWS and self._is_text and options.header is not False:
            rows = (options.header_rows or 1) + row + 1
            cures += f". If that row holds units or labels, skip it with --header-rows {rows}"
        return cures


class _Mapping:
    """Applies one step to blocks, and remembers the results for as many values as memory allows."""

    _bounds: np.ndarray
    _text: np.ndarray
    """The result for the nth value seen is _text[_bounds[n] : _bounds[n + 1]]."""

    def __init__(self, column: _Column, step: Step, memory: int) -> None:
        self.column, self.step, self.place, self._memory = column, step, column.place, memory
        self._doubt: InputError | None = None
        self._forget()

    @property
    def doubt(self) -> InputError | None:
        """The error to raise if the column ends without showing how its values are to be read."""
        return self._doubt if self.step.convention.way is None else None

    def of(self, items: ItemCells, first_row: int, chosen: np.ndarray | None = None) -> Cells:
        """The column's results, empty where a cell stays as it is or is not `chosen`.

        They are of no use while there is a `doubt`. `first_row` counts from 0.
        """
        cells = _present_cells(items, [self.place], chosen)
        if not self._seen.has_room(cells):
            self._forget()
        known = self._seen.count
        numbers = self._seen.add(cells, np.zeros(1, np.uint32))
        highest = np.maximum.accumulate(np.maximum(numbers, known))
        new_rows = np.flatnonzero(np.diff(highest, prepend=known))
        if len(new_rows):
            bounds, text = laid_out(self._results(items, new_rows, first_row))
            self._text = padded(self._text[: self._bounds[-1]], text)
            self._bounds = np.concatenate([self._bounds, bounds[1:] + self._bounds[-1]])
        if self._doubt is not None and self.doubt is None:  # these cells have settled it
            self._doubt = None
            self._forget()
            return self.of(items, first_row, chosen)
        starts, ends = self._bounds[numbers], self._bounds[numbers + 1]
        return _compact(self._text, starts, ends, len(numbers))

    def _results(self, items: ItemCells, rows: np.ndarray, first_row: int) -> list[str]:
        places = rows * (len(items.cells.starts) // items.cells.rows) + self.place
        texts, codes = (strings_of(c.text, c.starts[places], c.ends[places]) for c in items)
        results = []
        for row, text, code in zip((first_row + rows).tolist(), texts, codes, strict=True):
            try:
                result = self.column.result(self.step, text, code, row)
            except UnsettledError as fault:
                self._doubt = self._doubt or self.column.error(self.step, row, str(fault))
                result = text
            results.append("" if result == text else result)
        return results

    def _forget(self) -> None:
        self._seen = Dictionary(1, self._memory, keep_empty=False)
        self._bounds = np.zeros(2, np.uint32)  # number 0 is an empty cell, which stays as it is
        self._text = padded()


def _mapped(
    blocks: Iterator[ItemCells], mappings: list[_Mapping], workspace: Workspace
) -> Iterator[ItemCells]:
    """Blocks wait on disk while a column has not shown its decimal mark, or its order of dates."""

    def recoded(items: ItemCells, first_row: int) -> ItemCells:
        workspace.check()
        return _with_results(items, {m.place: m.of(items, first_row) for m in mappings})

    rows = released = 0
    with Spool[tuple[ItemCells, int]](workspace.folder) as held:
        for items in blocks:
            result = recoded(items, rows)
            if any(mapping.doubt for mapping in mappings):
                held.append((items, rows))
            else:
                yield from (recoded(*held[number]) for number in range(released, len(held)))
                released = len(held)
                yield result
            rows += items.cells.rows
    for mapping in mappings:
        if mapping.doubt:
            raise mapping.doubt


def _pooled(
    blocks: Iterator[ItemCells], mappings: list[_Mapping], workspace: Workspace
) -> Iterator[ItemCells]:
    """Apply `rare`. All blocks wait on disk until the values of these columns have been counted.

    They are counted as the encoder does it, so there may be more of them than memory holds.
    """
    places, memory = [mapping.place for mapping in mappings], workspace.memory // 2
    spill = Spill(workspace.folder, len(places), memory, workspace.check)
    dictionary = Dictionary(len(places), memory, keep_empty=False)
    with contextlib.closing(spill), Spool[ItemCells](workspace.folder) as held:
        for items in blocks:
            workspace.check()
            held.append(items)
            cells = _present_cells(items, places)
            if dictionary.count and not dictionary.has_room(cells):
                spill.end_epoch(dictionary)
                dictionary = Dictionary(len(places), memory, keep_empty=False)
            spill.add_rows(dictionary.add(cells, np.arange(len(places), dtype=np.uint32)), None)
            for mapping, found in zip(mappings, _holds_other(cells), strict=True):
                if found and not mapping.step.was_made(OTHER):
                    mapping.column.is_pooled = mapping.column.holds_results = True
        if not held:
            return
        spill.end_epoch(dictionary)
        del dictionary
        spill.merge()
        limits = [0 if m.column.is_pooled else m.step.rule.value or 1 for m in mappings]
        for items, rare in zip(held, _rare_cells(spill, np.array(limits)), strict=True):
            chosen = zip(mappings, rare.T, strict=True)
            yield _with_results(items, {m.place: m.of(items, 0, rows) for m, rows in chosen})


def _rare_cells(spill: Spill, most_rows: np.ndarray) -> Iterator[np.ndarray]:
    """For each block, whether so few rows hold each cell's value, by row and column."""
    column_start = bounds_of(spill.sizes, np.int64)
    # There is a bit for each value of each column, from 1 on. Bit 0 stands for a missing cell.
    bits, done = np.zeros(column_start[-1] // 8 + 1, np.uint8), 0
    for piece in spill.values():
        values = np.arange(done, done + len(piece.supports))
        columns = np.searchsorted(column_start, values, side="right") - 1
        rare = values[piece.supports <= most_rows[columns]] + 1
        np.bitwise_or.at(bits, rare >> 3, (1 << (rare & 7)).astype(np.uint8))
        done += len(values)
    for codes, _ in spill.rows():
        codes = codes.reshape(-1, len(most_rows))
        values = np.where(codes, codes + column_start[:-1], 0)
        yield (bits[values >> 3] >> (values & 7) & 1).astype(bool)


def _holds_other(cells: Cells) -> np.ndarray:
    """For each column of the cells, whether one of them is (other)."""
    found = cells.ends - cells.starts == len(OTHER)
    for offset, letter in enumerate(OTHER.encode()):
        found[found] = cells.text[cells.starts[found] + offset] == letter
    return np.asarray(found.reshape(cells.rows, -1).any(axis=0))


def _present_cells(items: ItemCells, places: list[int], chosen: np.ndarray | None = None) -> Cells:
    """A copy of these columns, in which missing cells and rows that are not `chosen` are empty."""
    cells = items.cells

    def of_places(values: np.ndarray) -> np.ndarray:
        return values.reshape(cells.rows, -1)[:, places]

    present = of_places(items.codes.starts) != of_places(items.codes.ends)
    if chosen is not None:
        present &= chosen[:, np.newaxis]
    starts = of_places(cells.starts)
    ends = np.where(present, of_places(cells.ends), starts)
    return _compact(cells.text, starts.ravel(), ends.ravel(), cells.rows)


def _with_results(items: ItemCells, results: dict[int, Cells]) -> ItemCells:
    """The items with the results that are not empty put in, at each column's place."""

    def replaced(cells: Cells) -> Cells:
        starts, ends = (each.reshape(cells.rows, -1).copy() for each in (cells.starts, cells.ends))
        offset = len(cells.text)
        for place, column in results.items():
            changed = column.starts != column.ends
            np.copyto(starts[:, place], column.starts + offset, where=changed)
            np.copyto(ends[:, place], column.ends + offset, where=changed)
            offset += len(column.text)
        text = padded(cells.text, *(column.text for column in results.values()))
        return cells._replace(text=text, starts=starts.ravel(), ends=ends.ravel())

    cells = replaced(items.cells)
    return ItemCells(cells, cells if items.codes is items.cells else replaced(items.codes))


def _compact(text: np.ndarray, starts: np.ndarray, ends: np.ndarray, rows: int) -> Cells:
    bounds = bounds_of(ends - starts)
    return Cells(padded(gathered(text, starts, ends)), bounds[:-1], bounds[1:], rows)
