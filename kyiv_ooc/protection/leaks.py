"""The leak check: what else in the copy gives a changed key cell back, and the flag that cures it.

A *clue* is something that the copy shows of each row: its place in the file, its cell in another
column, the start or the end of an id, or the number of rows that share an id. Sorting the rows by a
clue gives each row neighbours, and an outsider can guess a changed cell from them in two ways:

- by value: from a row with the same clue, such as another member of the household;
- by order: from the rows on both sides, if they agree.

A clue is a leak if its guesses are reliable throughout the table, far beyond chance, and are right
for changed cells too. A mere correlation is not reported, since it is what the data is for.
"""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.errors import InputError
from kyiv_ooc.protection.changes import Changes, Editor
from kyiv_ooc.protection.source import MISSING, Source, TableGrid
from kyiv_ooc.system.shell import join_arguments
from kyiv_ooc.table.arrays import array_of, array_of_strings, flags_of, numbers_of, with_nulls
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.encoding.values import missing_tokens
from kyiv_ooc.table.identifiers import JUDGED_CELLS, looks_like_identifier
from kyiv_ooc.table.schema import Values
from kyiv_ooc.table.texts import ColumnText
from kyiv_ooc.wording import counted

_MOST_ROWS, _MOST_CELLS, _MOST_GUESSES = 1 << 16, 1 << 20, 1 << 25
"""A larger table is judged on a sample."""
_ROWS_IN_A_RUN, _LETTERS_KEPT = 64, 64
_RELIABLE, _RELIABLE_ORDER = 0.9, 2 / 3
"""How far from chance to certainty the guesses must be. The second is for the order of ids."""
_FALSE_ALARMS = 1e-3
"""The chance of any alarm on a table without a leak, in which each column has some 4 clues."""
_LARGEST_USUAL_HOUSEHOLD = 8
_DATE = r"^\d{4}-\d\d-\d\d"


class _Clue(NamedTuple):
    keys: "_Keys"
    kind: str
    """`value`, `part` (of an id), `order` or `group size`."""
    position: int | None
    """Of its column. None for the order of the rows."""
    ranks: np.ndarray
    """For each row of the sample: equal for equal clues, or `MISSING`."""
    has_meaning: bool = False
    """Whether an outsider can read it without other rows, as with a label or a year of birth."""
    subject: str = "Column {}"

    @property
    def is_of_id(self) -> bool:
        """Whether it comes from how the rows were numbered, which ought to say nothing at all."""
        return self.kind == "part" or (self.kind == "order" and not self.has_meaning)


class _Keys:
    """The key cells of some rows. A recoded key comes twice: as recoded, and with exact values."""

    def __init__(self, rows: np.ndarray, changes: Changes, exact: TableGrid | None) -> None:
        width = len(changes.table.description.source.columns)
        self._least_surprise = math.log(4 * width * changes.copy.width / _FALSE_ALARMS)
        values, keys = changes.values, changes.copy.positions
        self.rows, self.positions = rows, [*keys, *(exact.positions if exact else ())]
        pieces = []
        for before, after in changes.blocks():
            first, stop = before.first_row, before.first_row + before.rows
            chosen = _between(rows, first, stop) - first
            finer = [exact.read(at, first, stop)[chosen] for at in exact.positions] if exact else []
            pieces.append(np.column_stack([after.grid[chosen], before.grid[chosen], *finer]))
        released, truth = np.hsplit(np.concatenate(pieces).astype(np.int32), [len(keys)])
        places = [keys.index(position) for position in self.positions]
        items = truth[:, places]
        self.released = np.where(changes.is_missing[released], MISSING, released)
        self.hidden = items != released[:, places]
        self.hidden_in_all = (changes.blanked + changes.coarsened)[places]
        for column, place in list(enumerate(places))[len(keys) :]:
            own, is_merged = changes.items_of(place), values.trees[place].covered > 1
            self.hidden[:, column] |= is_merged[items[:, column].clip(max=own[-1]) - own[0]]
            self.hidden_in_all[column] += (changes.rows - changes.changed)[own] @ is_merged
        is_missing = changes.is_missing[items]
        self.hidden &= ~is_missing
        self.distinct: list[int] = []
        shares = []
        for column, missing in zip(truth.T, is_missing.T, strict=True):
            _, codes, counts = np.unique(column[~missing], return_inverse=True, return_counts=True)
            column[~missing], column[missing] = sum(self.distinct) + codes, MISSING
            self.distinct.append(len(counts))
            shares.append(counts / max(len(codes), 1))
        self.truth, self._shares = truth, np.concatenate([*shares, [0]])
        """The values before any change, as indices into their shares of their columns."""
        # Rows with the same clue come in a random order, or the file's order would pass for it.
        self._mixed = np.random.RandomState(0).permutation(len(rows))

    def reliable(self, clue: _Clue) -> tuple[np.ndarray, np.ndarray]:
        """The rows as the clue sorts them, and the columns that it predicts far beyond chance."""
        rows = self._mixed[clue.ranks[self._mixed] != MISSING]
        rows = rows[np.argsort(clue.ranks[rows], kind="stable")]
        is_first = np.diff(clue.ranks[rows], prepend=MISSING) != 0
        columns = np.flatnonzero(self.hidden.any(axis=0))
        truth = self.truth[rows[is_first] if clue.kind == "order" else rows][:, columns]
        if clue.kind == "order":
            guess, actual = np.where(truth[:-2] == truth[2:], truth[2:], MISSING), truth[1:-1]
        else:
            guess, actual = truth[:-1][~is_first[1:]], truth[1:][~is_first[1:]]
        guess[actual == MISSING] = MISSING
        guesses = np.maximum((guess != MISSING).sum(axis=0), 1)
        right = ((guess == actual) & (guess != MISSING)).sum(axis=0) / guesses
        right = right.clip(1e-9, 1 - 1e-9)
        chance = (self._shares[guess].sum(axis=0) / guesses).clip(1e-9, 1 - 1e-9)
        # By Chernoff's bound, chance does so well with a probability of exp(-surprise) at most.
        surprise = right * np.log(right / chance) + (1 - right) * np.log((1 - right) / (1 - chance))
        least = _RELIABLE_ORDER if clue.is_of_id and clue.kind == "order" else _RELIABLE
        passed = right - chance >= least * (1 - chance)
        return rows, columns[passed & (guesses * surprise > self._least_surprise)]

    def given_back(self, clue: _Clue, rows: np.ndarray, column: int) -> int:
        """About how many changed cells of the whole table are guessed, for the sorted `rows`."""
        ranks, truth, hidden = clue.ranks[rows], self.truth[rows, column], self.hidden[rows, column]
        known = np.flatnonzero((truth != MISSING) & (clue.has_meaning | ~hidden))
        asked = np.flatnonzero(hidden)
        if not len(known):
            return 0
        among, own = (ranks[known], ranks[asked]) if clue.kind == "order" else (known, asked)
        above = known.take(np.searchsorted(among, own) - 1, mode="clip")
        below = known.take(np.searchsorted(among, own, "right"), mode="clip")
        if clue.kind == "order":
            guess = np.where(truth[above] == truth[below], truth[below], MISSING)
        else:
            guess = truth[asked] if clue.has_meaning else np.full(len(asked), MISSING)
            for other in (below, above):
                guess = np.where(ranks[other] == ranks[asked], truth[other], guess)
        right, in_sample = int((guess == truth[asked]).sum()), int(self.hidden[:, column].sum())
        by_luck = clue.kind == "order" and 10 * right < in_sample
        if by_luck or 2 * right <= (guess != MISSING).sum():
            return 0
        return round(right * int(self.hidden_in_all[column]) / in_sample)


def leak_figures(source: Source, changes: Changes, editor: Editor) -> dict[str, Any]:
    """What the summary says of the leaks, and of the columns that are copied unsearched."""
    columns = source.columns
    check = _LeakCheck(source, changes, editor) if columns.names else None
    likely, leaks = (check.identifiers, check.leaks()) if check else ([], [])
    unchecked = list(dict.fromkeys([*likely, *columns.named(columns.unchecked)]))
    return {"unchecked_columns": unchecked, "likely_identifiers": likely, "leaks": leaks}


class _LeakCheck:
    """Reads a sample of the columns that are copied unsearched, and tries every clue."""

    def __init__(self, source: Source, changes: Changes, editor: Editor) -> None:
        columns = source.columns
        self._source, self._columns, self._changes = source, columns, changes
        self._editor, self._exact = editor, editor.exact
        cells = min(_MOST_CELLS, _MOST_GUESSES // len(columns.keys))
        self._size = min(_MOST_ROWS, max(cells // len(columns.copied), 8 * _ROWS_IN_A_RUN))
        self._is_sample = changes.table.rows > self._size
        rows = self._sampled_rows()
        self._keys = _Keys(rows, changes, self._exact)
        self._texts = self._read(columns.unchecked, rows) if columns.unchecked else {}
        self.identifiers = [
            columns.names[position]
            for position, texts in self._texts.items()
            if position not in columns.renumbered and _identifies(columns.names[position], texts)
        ]
        """The names of the unsearched columns that look like names, addresses or ids."""

    def leaks(self) -> list[dict[str, Any]]:
        """As the summary has them, those that give most cells back first. Of the clues that
        have the same cure, only the strongest is kept."""
        found: dict[tuple[int | None, str], dict[str, Any]] = {}
        for clue in self._clues() if self._keys.hidden.any() else ():
            keys, (rows, columns) = clue.keys, clue.keys.reliable(clue)
            counts = {
                keys.positions[column]: (count, int(keys.hidden_in_all[column]))
                for column in columns.tolist()
                if keys.positions[column] != clue.position
                and (count := keys.given_back(clue, rows, column))
            }
            if counts:
                leak = self._described(clue, counts)
                same = clue.position, "id" if clue.is_of_id else clue.kind.replace("order", "value")
                found[same] = max(found.get(same, leak), leak, key=lambda each: each["cells"])
        return sorted(found.values(), key=lambda leak: -leak["cells"])

    def _clues(self) -> Iterator[_Clue]:
        columns, clue = self._columns, partial(_Clue, self._keys)
        if not columns.copying.shuffle:
            yield clue("order", None, self._keys.rows, False, "The order of the rows")
        for position, cells in zip(columns.keys, self._keys.released.T, strict=True):
            yield clue("value", position, cells, position not in columns.renumbered)
        for position, texts in self._texts.items():
            by_value = clue("value", position, _ranks(texts), self._has_meaning(position, texts))
            is_id = not by_value.has_meaning and columns.names[position] in self.identifiers
            if by_value.has_meaning:
                yield by_value
            elif len(self._keys.reliable(by_value)[1]):
                is_id = True
                yield from self._clues_of_groups(position, by_value)
            if position in columns.renumbered:
                continue
            yield clue("order", position, _ranks(_sortable(texts)), not is_id, "The order of {}")
            for subject, part in _parts(texts) if is_id else ():
                yield clue("part", position, _ranks(part), self._has_meaning(None, part), subject)

    def _has_meaning(self, position: int | None, texts: pa.Array) -> bool:
        """Whether the column's values are labels, codes or dates, and not the marks of groups."""
        columns, filled = self._columns, texts.drop_null()
        if position in {*columns.renumbered, *columns.with_roles("person", "household")}:
            return False
        distinct = len(filled.unique())
        like_a_key = 2 * distinct <= len(filled) and distinct <= 2 * max(self._keys.distinct)
        is_date = pc.all(pc.match_substring_regex(filled, _DATE)).as_py()
        return bool(like_a_key or is_date or distinct * _LARGEST_USUAL_HOUSEHOLD < len(filled))

    def _clues_of_groups(self, position: int, clue: _Clue) -> Iterator[_Clue]:
        """For a column that marks households or persons. Its groups must be sampled whole."""
        if self._is_sample:
            changed = clue.keys.hidden[:, : len(self._columns.keys)].any(axis=1)
            changed[:: _ROWS_IN_A_RUN // 4] = True
            wanted = self._texts[position].filter(array_of(changed)).drop_null().unique()
            blocks = self._blocks([position])
            found = [rows[flags_of(pc.is_in(texts, wanted))] for rows, (texts,) in blocks]
            rows = np.concatenate(found)[: 4 * self._size]
            ranks = _ranks(self._read([position], rows)[position])
            clue = _Clue(_Keys(rows, self._changes, self._exact), "value", position, ranks)
        yield clue
        sizes = np.bincount(clue.ranks + 1)
        if 4 * len(np.unique(sizes[1:])) <= np.count_nonzero(sizes[1:]):  # or a size names a group
            ranks = np.where(clue.ranks == MISSING, MISSING, sizes[clue.ranks + 1])
            yield _Clue(
                clue.keys, "group size", position, ranks, True, "Counting the rows of each {}"
            )

    def _described(self, clue: _Clue, counts: dict[int, tuple[int, int]]) -> dict[str, Any]:
        """`counts` has the cells that are given back, and all changed cells, by key position."""
        columns = self._columns
        name = None if clue.position is None else columns.names[clue.position]
        cells, changed = (sum(each) for each in zip(*counts.values(), strict=True))
        keys = list(columns.named(counts))
        message = (
            f"{clue.subject.format(listed([name or '']))} gives {listed(keys)} back in "
            f"{'about ' * self._is_sample}{cells:,} of {counted(changed, 'changed cell')}. "
            f"{self._cure(clue, name, set(counts))}"
        )
        return {"by": clue.kind, "column": name, "keys": keys, "cells": cells, "message": message}

    def _cure(self, clue: _Clue, name: str | None, keys: set[int]) -> str:
        columns, position = self._columns, clue.position
        if name is None:
            return "Add --shuffle."

        def flags(flag: str, values: Iterable[str]) -> str:
            return join_arguments(word for value in values for word in (flag, value))

        names = columns.named(keys)[:6]
        drop, links = flags("--drop", [name]), flags("--linked", (f"{k},{name}" for k in names))
        if clue.is_of_id:
            return f"If it is an id, add {flags('--renumber', [name])}. If not, add {drop}."
        if position in columns.keys and keys & columns.recoded:
            return f"Recode it more coarsely, or add {drop}."
        if clue.kind == "group size" or position in {*columns.side, *columns.kept}:
            keep = flags("--keep", columns.named(keys - columns.kept)[:6])
            return f"Add {drop}" + (f", or {keep} to change other cells." if keep else ".")
        if clue.has_meaning:
            return f"Add {links}, or {drop}."
        units = f"{flags('--household', [name])} or {flags('--person', [name])}"
        return f"If it marks households or persons, add {units}. If not, add {links}, or {drop}."

    def _sampled_rows(self) -> np.ndarray:
        """Half of a sample is runs of rows, and half is changed rows with their neighbours."""
        changes, total = self._changes, self._changes.table.rows
        if not self._is_sample:
            return np.arange(total)
        starts = np.arange(0, total, math.ceil(2 * total / self._size) * _ROWS_IN_A_RUN)
        pieces = [np.add.outer(starts, np.arange(_ROWS_IN_A_RUN))]
        near, seen = np.arange(-2, 3), 0
        step = 1 + 2 * len(near) * changes.rows_changed // self._size
        for before, after in changes.blocks():
            changed = before.first_row + np.flatnonzero((before.grid != after.grid).any(axis=1))
            pieces.append(np.add.outer(changed[-seen % step :: step], near))
            seen += len(changed)
        return np.unique(np.concatenate(pieces, axis=None).clip(0, total - 1))

    def _read(self, positions: list[int], rows: np.ndarray) -> dict[int, pa.Array]:
        pieces = [texts for _, texts in self._blocks(positions, rows)]
        return dict(zip(positions, map(pa.concat_arrays, zip(*pieces, strict=True)), strict=True))

    def _blocks(
        self, positions: list[int], rows: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, list[pa.Array]]]:
        """These rows or all, a block at a time, and their cells as the copy has them.

        Missing cells are null. Renumbered columns keep their old values, which are equal where the
        new ones are.
        """
        columns, stop = self._columns, 0
        spellings = [ColumnText(columns.schema.columns[position]) for position in positions]
        tokens = missing_tokens(columns.names, positions, columns.options)
        edited = [position for position in positions if position not in columns.renumbered]
        with self._source.open(self._source.table, columns.options) as reader:
            for block in reader.blocks(positions):
                start, stop = stop, stop + block.rows
                chosen = np.arange(start, stop) if rows is None else _between(rows, start, stop)
                cells = zip(spellings, block.columns, tokens, strict=True)
                texts = [_texts(*each, chosen - start) for each in cells]
                edits = self._editor.changes(self._changes, start, stop, edited)
                for position, new in edits.items():
                    place = positions.index(position)
                    at = pc.index_in(array_of(chosen), array_of(new.rows))
                    texts[place] = pc.if_else(at.is_valid(), pc.take(new.texts, at), texts[place])
                yield chosen, [pc.utf8_slice_codeunits(each, 0, _LETTERS_KEPT) for each in texts]


def _between(rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    return rows[slice(*np.searchsorted(rows, [start, stop]))]


def _texts(spelling: ColumnText, values: Values, tokens: set[str], rows: np.ndarray) -> pa.Array:
    """The text of these rows. Numbers are taken first, since they are slow to spell."""
    if not isinstance(values, list) and pa.types.is_primitive(values.type):
        values, rows = values.take(array_of(rows)), np.arange(len(rows))
    try:
        shown, _, missing = spelling.of(values)
    except InputError:  # a type that has no text, such as a list
        return pa.nulls(len(rows), pa.string())
    shown = shown.cast(pa.string()).take(array_of(rows))
    is_token = flags_of(pc.is_in(shown, array_of_strings(["", *spelling.matching(tokens)])))
    return with_nulls(shown, missing[rows] | is_token)


def _ranks(cells: pa.Array) -> np.ndarray:
    ranks = numbers_of(pc.rank(cells, tiebreaker="dense")).astype(np.int64) - 1
    return np.where(flags_of(cells.is_null()), MISSING, ranks)


def _identifies(name: str, texts: pa.Array) -> bool:
    filled = texts.drop_null()
    differ = len(filled.unique()) >= 0.9 * max(len(filled), 10)
    cells = filled[:: 1 + len(filled) // JUDGED_CELLS].to_pylist()
    return looks_like_identifier(name, cells, differ and pc.all(pc.utf8_is_digit(filled)).as_py())


def _sortable(texts: pa.Array) -> pa.Array:
    try:
        return texts.cast(pa.float64())
    except pa.ArrowInvalid:  # padding puts P9 before P10
        return pc.utf8_lpad(texts, _LETTERS_KEPT)


def _parts(ids: pa.Array) -> Iterator[tuple[str, pa.Array]]:
    """Ever longer starts and ends of the ids, for as long as different ids share them."""
    whole = len(ids.unique())
    for subject, texts in (("The start of {}", ids), ("The end of {}", pc.utf8_reverse(ids))):
        shorter = 1
        for length in range(1, pc.max(pc.utf8_length(texts)).as_py() or 0):
            part = pc.utf8_slice_codeunits(texts, 0, length)
            if (distinct := len(part.unique())) > 0.75 * whole:
                break
            if distinct > shorter:
                yield subject, part
            shorter = distinct
