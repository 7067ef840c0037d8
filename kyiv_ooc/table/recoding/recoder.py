"""The step between reading and encoding: --recode, --hierarchy and --bin on a stream of blocks."""

import contextlib
from collections.abc import Iterator, Sequence
from itertools import zip_longest

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.options.recoding import Rule, Width, parse_bin, parse_rule
from kyiv_ooc.table.columns import find_columns, listed
from kyiv_ooc.table.encoding.values import ItemCells
from kyiv_ooc.table.recoding.hierarchy import load_hierarchies
from kyiv_ooc.table.recoding.mapping import Mapping, present_cells, with_results
from kyiv_ooc.table.recoding.rules import Pooling, RecodedColumn, Step, steps_for
from kyiv_ooc.table.recoding.whole_column import HeldBlocks, RareCells
from kyiv_ooc.table.schema import Schema


class Recoder:
    """The recoding flags, resolved against the columns at `positions`, which the blocks hold.

    Half of the workspace's memory is for counting values, and half for remembering results.
    """

    def __init__(
        self, schema: Schema, positions: Sequence[int], options: ReadOptions, workspace: Workspace
    ) -> None:
        names = schema.names
        if not names and (options.recode or options.hierarchy or options.bins):
            raise InputError(
                "Transactions have no columns for --recode, --hierarchy or --bin to name. If the "
                "input is a table, add --input-format csv."
            )
        rules = rules_by_position(names, positions, options)
        widths = bins_by_position(names, positions, options)
        self.changed = sorted(rules)
        """The positions that have a --recode."""
        self.hierarchies = load_hierarchies(
            options.hierarchy, names, positions, workspace.largest_piece
        )
        """By position."""
        self._workspace = workspace
        self._steps: dict[int, list[Step]] = {}
        for place, position in enumerate(positions):
            if position in rules or position in widths or position in self.hierarchies:
                hierarchy = self.hierarchies.get(position)
                column = RecodedColumn(names[position], schema.decimal_comma, hierarchy)
                self._steps[place] = steps_for(
                    column, rules.get(position, []), widths.get(position)
                )
        self.active = bool(self._steps)
        self.buffer_bytes = sum(hierarchy.nbytes for hierarchy in self.hierarchies.values())
        """Memory that it may hold, beyond a few blocks."""
        if self.active:
            self.buffer_bytes += workspace.memory

    def recoded(self, blocks: Iterator[ItemCells]) -> Iterator[ItemCells]:
        """The same blocks with the same rows. They must start at the table's first row."""
        steps = sum(map(len, self._steps.values()))
        memory = self._workspace.memory // (4 * steps or 1)  # a value and its result are kept
        # Every column's first step goes in one pass over the blocks, then every second, and so on.
        for nth_steps in zip_longest(*self._steps.values()):
            placed = zip(self._steps, nth_steps, strict=True)
            mappings = [Mapping(step, place, memory) for place, step in placed if step]
            pooling = [mapping for mapping in mappings if isinstance(mapping.step, Pooling)]
            if plain := [mapping for mapping in mappings if mapping not in pooling]:
                blocks = _mapped(blocks, plain, self._workspace)
            if pooling:
                blocks = _pooled(blocks, pooling, self._workspace)
        return blocks


def _mapped(
    blocks: Iterator[ItemCells], mappings: list[Mapping], workspace: Workspace
) -> Iterator[ItemCells]:
    """Blocks wait on disk while a column has not shown its decimal mark, or its order of dates."""

    def recoded(items: ItemCells, first_row: int) -> ItemCells:
        workspace.check()
        return with_results(items, {m.place: m.of(items, first_row) for m in mappings})

    rows = 0
    with contextlib.closing(HeldBlocks(workspace.folder)) as held:
        for items in blocks:
            result = recoded(items, rows)
            rows += items.cells.rows
            if any(mapping.doubt for mapping in mappings):
                held.add(items)
                continue
            for earlier in held.drain():
                yield recoded(earlier, 0)  # its values have passed once, so no error names a row
            yield result
        for mapping in mappings:
            if mapping.doubt:
                raise mapping.doubt


def _pooled(
    blocks: Iterator[ItemCells], mappings: list[Mapping], workspace: Workspace
) -> Iterator[ItemCells]:
    """All blocks wait on disk until the values of these columns have been counted."""
    places = [mapping.place for mapping in mappings]
    most_rows = [m.step.most_rows for m in mappings if isinstance(m.step, Pooling)]
    counts = RareCells(most_rows, workspace.folder, workspace.memory // 2, workspace.check)
    with contextlib.closing(counts), contextlib.closing(HeldBlocks(workspace.folder)) as held:
        for items in blocks:
            workspace.check()
            counts.add(present_cells(items, places))
            held.add(items)
        if not held:
            return
        for items, rare in zip(held.drain(), counts.flags(), strict=True):
            chosen = zip(mappings, rare.T, strict=True)
            yield with_results(items, {m.place: m.of(items, 0, rows) for m, rows in chosen})


def rules_by_position(
    names: list[str], positions: Sequence[int], options: ReadOptions
) -> dict[int, list[Rule]]:
    rules: dict[int, list[Rule]] = {}
    for typed, rule in map(parse_rule, options.recode):
        for position in _read_columns(names, positions, typed, "--recode"):
            rules.setdefault(position, []).append(rule)
    return rules


def bins_by_position(
    names: list[str], positions: Sequence[int], options: ReadOptions
) -> dict[int, Width]:
    widths: dict[int, Width] = {}
    for typed, width in map(parse_bin, options.bins):
        for position in _read_columns(names, positions, typed, "--bin"):
            if widths.setdefault(position, width) != width:
                column = listed([names[position]])
                raise InputError(f"--bin gives {column} two widths. Keep one of them.")
    return widths


def _read_columns(names: list[str], positions: Sequence[int], typed: str, flag: str) -> list[int]:
    found = find_columns(names, [typed], flag)
    for position in found:
        if position not in positions:
            column = listed([names[position]])
            raise InputError(f"{flag} names {column}, which is not a key column. Drop one flag.")
    return found
