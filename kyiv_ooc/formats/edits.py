"""The changes that `protect` asks for (`Edits`), and a table to which they have been made.

A writer must know a column's type, categories and labels before it writes the first row, and those
depend on every cell. So the whole source is first edited into a scratch file (`EditedTable`), from
which the writer of each format takes it. Only text that is copied as text does without this step.
"""

import math
import secrets
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.sources import Reader, Workspace
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.system.spool import Spool, external_sort
from kyiv_ooc.table.arrays import (
    array_of,
    array_of_strings,
    flags_of,
    numbers_of,
    repeated,
    with_nulls,
)
from kyiv_ooc.table.columns import choose_columns, listed
from kyiv_ooc.table.encoding.values import missing_tokens
from kyiv_ooc.table.recoding.rules import parsed_band
from kyiv_ooc.table.schema import Column, Values, batch_rows
from kyiv_ooc.table.texts import ColumnText, as_text, is_number, is_string, plain_type
from kyiv_ooc.tuning import tuning


class Changed(NamedTuple):
    """Some cells of one column. For transactions, some tokens to remove, so rows may repeat."""

    rows: np.ndarray
    """Ascending, and counted from 0 as mining counts them."""
    texts: pa.Array | None = None
    """A string for each, or null for a blank. None if all are blanks.

    A cell that reads as its new text already is left as it is.
    """


@dataclass(frozen=True)
class Edits:
    """Columns are known by their positions among all of the source's. Transactions are column 0."""

    changes: Callable[[int, int], Mapping[int, Changed]] = lambda start, stop: {}
    """The changes to the rows start..stop. It is called with consecutive ranges, from row 0."""
    rewritten: frozenset[int] = frozenset()
    """The columns in which some cells get a new text."""
    banded: frozenset[int] = frozenset()
    """Those of `rewritten` that are put in bands. Typed formats hold them as ordered categories."""
    capped: frozenset[int] = frozenset()
    """Those that are only top-coded or bottom-coded. In typed formats they stay numbers."""
    renumbered: frozenset[int] = frozenset()
    """The columns that are replaced by whole numbers, which `changes` gives as texts of digits."""
    dropped: frozenset[int] = frozenset()
    """The columns that are left out of the copy."""
    blanks: Mapping[int, str] = field(default_factory=dict)
    """What a blank is written as, wherever the copy has text in that column."""
    shuffle: bool = False

    def kept(self, width: int) -> list[int]:
        return [position for position in range(width) if position not in self.dropped]

    def changes_from(self, first: int, rows: int) -> dict[int, Changed]:
        """The changes to `rows` rows from row `first` on, with that row counted as 0."""
        return {
            position: Changed(changed.rows.astype(np.int64) - first, changed.texts)
            for position, changed in (self.changes(first, first + rows) if rows else {}).items()
            if len(changed.rows)
        }


def really_changed(changed: Changed, old: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """The rows and the texts, without the cells whose `old` text is the new one already."""
    if changed.texts is None:
        return changed.rows, pa.nulls(len(old), pa.string())
    texts = changed.texts.cast(pa.string())
    same = pc.equal(texts, old)
    differs = ~flags_of(pc.and_kleene(same, same.is_valid()))
    return changed.rows[differs], texts.filter(array_of(differs))


class Written(NamedTuple):
    """What a writer reports, so that `protect` can read the copy back and check it."""

    rows: int
    names: list[str]
    """The copy's columns. A format may not allow every name that the source had."""
    options: ReadOptions
    """Those of the source, with the layout that reads the copy for certain."""
    notices: list[str]
    lost_rows: int = 0
    """Transactions whose line has become empty, which a reader does not count."""


_OBJECT_BYTES = 64
_ORDER_BYTES = 8
"""What each row adds while a random order is drawn."""


class Part(NamedTuple):
    """Some rows of one column."""

    values: Values
    """As the source stores them, and null where a cell was changed."""
    tags: np.ndarray | None = None
    """The letters of extended missing values, as in `Block.missing_tags`."""
    texts: pa.Array | None = None
    """The new text of the cells that have one."""

    @property
    def new_texts(self) -> pa.Array:
        """`texts`, or a null for every cell if no cell has a new text."""
        return self.texts or pa.nulls(len(self.values), pa.string())

    def take(self, rows: np.ndarray) -> "Part":
        """These rows, in buffers of their own."""
        indices = array_of(rows)
        if isinstance(self.values, list):
            values = [self.values[row] for row in rows.tolist()]
        else:
            values = self.values.take(indices)
        tags = None if self.tags is None else self.tags[rows]
        return Part(values, tags, None if self.texts is None else self.texts.take(indices))


class TableSpool:
    """A table in a scratch file. Each column is a series of parts, all cut at the same rows."""

    def __init__(self, width: int, workspace: Workspace) -> None:
        self.width, self.rows = width, 0
        self.column_memory = [0] * width
        """About what each column would take in memory."""
        self._workspace, self._largest_part = workspace, 0
        self._parts = Spool[Part](workspace.folder)
        self._numbers = [array("I") for _ in range(width)]

    def close(self) -> None:
        self._parts.close()

    def append(self, parts: Sequence[Part]) -> None:
        """Add the same rows of every column."""
        for place, part in enumerate(parts):
            self._add(place, part)

    def column(self, place: int) -> Iterator[Part]:
        for number in self._numbers[place]:
            self._workspace.check()
            yield self._parts[number]

    def shuffle(self, progress: Callable[[float], None] = lambda fraction: None) -> None:
        """Put the rows in an order from the system's random source. All are equally likely."""
        with closing(TableSpool(self.width, self._workspace)) as new:
            self._shuffle_into(new, progress)
            self._parts, self._numbers, new._parts = new._parts, new._numbers, self._parts

    def _shuffle_into(self, target: "TableSpool", progress: Callable[[float], None]) -> None:
        """One column is in memory at a time, so a wide table costs no more than a narrow one.

        Longer columns are dealt into buckets, which are shuffled in turn.
        """
        needed = 2 * (max(self.column_memory) + _ORDER_BYTES * self.rows)
        count = min(tuning().shuffle_buckets, self.rows, needed // tuning().shuffle_bytes)
        if count > 2:
            with ExitStack() as stack:
                spools = (TableSpool(self.width, self._workspace) for _ in range(count))
                buckets = [stack.enter_context(closing(bucket)) for bucket in spools]
                self._deal(buckets, progress)
                for done, bucket in enumerate(buckets, count + 1):
                    bucket._shuffle_into(target, lambda fraction: None)
                    bucket.close()
                    progress(done / (2 * count))
        elif self.rows:
            order = random_order(self.rows)
            fitting = self.rows * tuning().typed_block_bytes // sum(self.column_memory)
            step = max(1, min(fitting, batch_rows(self.width)))
            for place in range(self.width):
                whole = joined(list(self.column(place)))
                for start in range(0, self.rows, step):
                    target._add(place, whole.take(order[start : start + step]))
                progress((place + 1) / self.width)

    def _deal(self, buckets: list["TableSpool"], progress: Callable[[float], None]) -> None:
        """Send each row to a random bucket. Parts are joined first, so that few become tiny."""
        columns = [self.column(place) for place in range(self.width)]
        parts, step = len(self._numbers[0]), max(1, tuning().shuffle_bytes // self._largest_part)
        for start in range(0, parts, step):
            progress(start / (2 * parts))
            for place, column in enumerate(columns):
                whole = joined(list(islice(column, step)))
                if place == 0:
                    drawn = _random_numbers(len(whole.values)) % len(buckets)
                    shares = [np.flatnonzero(drawn == number) for number in range(len(buckets))]
                for bucket, rows in zip(buckets, shares, strict=True):
                    if len(rows):
                        bucket._add(place, whole.take(rows))

    def _add(self, place: int, part: Part) -> None:
        self._numbers[place].append(len(self._parts))
        rows = len(part.values)
        size = self._parts.append(part) + _OBJECT_BYTES * rows * isinstance(part.values, list)
        self.column_memory[place] += size
        self._largest_part = max(self._largest_part, size + _ORDER_BYTES * rows)
        self.rows += rows if place == 0 else 0


def joined(parts: Sequence[Part]) -> Part:
    """Consecutive parts of a column as one."""
    values: Values
    if isinstance(parts[0].values, list):
        values = list(chain.from_iterable(part.values for part in parts))
    else:
        values = pa.concat_arrays([part.values for part in parts])
    tags = texts = None
    if any(part.tags is not None for part in parts):
        tags = np.concatenate(
            [np.zeros(len(p.values), np.uint8) if p.tags is None else p.tags for p in parts]
        )
    if any(part.texts is not None for part in parts):
        texts = pa.concat_arrays([part.new_texts for part in parts])
    return Part(values, tags, texts)


def random_order(count: int) -> np.ndarray:
    return np.argsort(_random_numbers(count))


def _random_numbers(count: int) -> np.ndarray:
    return np.frombuffer(secrets.token_bytes(8 * count), np.uint64)


_LOST_CODES = "The copy cannot mark codes as missing, so those in {} are written as blanks."
MADE_TEXT = "The copy holds {} as text, since no other type of its format fits every cell."
_LABELS_FOR_CODES = "The copy holds the value labels of {} in place of their codes."
_LOST_LABELS = "The copy has no place for the variable labels of {}."
_HIDDEN = "The workbook hides {}, but the copy shows all columns. Leave any out with --drop."
_LOST_WEIGHT = "The source is weighted by {}, but the copy cannot say so. Tell its users."
_CAPPED = (
    "The copy keeps {} as numbers: a top code is written as its limit, and a bottom code as the "
    "number just below its limit."
)
_READ, _SHUFFLED = 0.5, 0.6
"""The progress that is shown when the source has been read, and when it has been shuffled."""
# A zero or a plus sign in front, or more digits than a double holds, marks a code and no number.
_WHOLE = r"^(0|-?[1-9]\d{0,14})$"
_DECIMAL = r"^-?((0|[1-9]\d{0,14})(\.\d{1,30})?|\.\d{1,30})([eE][-+][0-2]?\d\d?)?$"
_MAY_BE_THOUSANDS = r"^[^.]*$|^-?[1-9]\d{0,2}\.\d{3}$"


class EditedTable:
    """A whole source after its edits, to be copied in `format`. `stack` closes its spool."""

    def __init__(
        self,
        reader: Reader,
        options: ReadOptions,
        edits: Edits,
        format: str,
        workspace: Workspace,
        stack: ExitStack,
        progress: Callable[[float], None] = lambda fraction: None,
    ) -> None:
        self.schema, self.format = reader.schema, format
        self._notes: dict[str, dict[str, None]] = {}
        self.options, self.edits, self._progress = options, edits, progress
        self.source_format: str = reader.details()["format"]
        self.sheet: str | None = reader.details().get("sheet")
        positions = edits.kept(len(reader.names))
        tokens = missing_tokens(reader.names, positions, options)
        self.columns = [
            EditedColumn(self, place, position, tokens[place])
            for place, position in enumerate(positions)
        ]
        self.names = [column.name for column in self.columns]
        """Those of the copy. A writer changes any that its format does not allow."""
        self.spool = stack.enter_context(closing(TableSpool(len(positions), workspace)))
        for block in reader.blocks(positions):
            workspace.check()
            changes, tags = edits.changes_from(self.spool.rows, block.rows), block.missing_tags
            self.spool.append(
                [
                    column.edited(values, tags.get(column.place), changes.get(column.position))
                    for column, values in zip(self.columns, block.columns, strict=True)
                ]
            )
            progress(_READ * (reader.fraction or 0))
        if not self.spool.rows:
            raise InputError("The table has no rows of data. Give one with at least one row.")
        if edits.shuffle:
            self.spool.shuffle(lambda done: progress(_READ + (_SHUFFLED - _READ) * done))
        for column in self.columns if format != "csv" else ():
            column.become_numbers(workspace)
        for column in self.columns if format in ("csv", "excel") else ():
            if column.source.label:
                column.note(_LOST_LABELS)
            column.note_lost_labels()

    def note(self, sentence: str, column: str = "") -> None:
        """Tell the user what the copy cannot keep. `{}` stands for all columns it is said of."""
        self._notes.setdefault(sentence, {})[column] = None

    def notices(self) -> list[str]:
        return [each.replace("{}", listed(list(names))) for each, names in self._notes.items()]

    def pieces(self) -> Iterator[Sequence[Part]]:
        """Some rows of every column at a time."""
        rows = 0
        for parts in zip(*(column.parts() for column in self.columns), strict=True):
            yield parts
            rows += len(parts[0].values)
            self._progress(_SHUFFLED + (1 - _SHUFFLED) * rows / self.spool.rows)


class EditedColumn:
    """One column of a copy, at `place` in the copy and at `position` in the source.

    Its parts have no dictionaries or views, whose buffers would keep the old values.
    """

    def __init__(self, table: EditedTable, place: int, position: int, tokens: set[str]) -> None:
        """`tokens` are the texts that --na and --na-in declare to be missing."""
        self._table, self.place, self.position, self.tokens = table, place, position, tokens
        source, edits = table.schema.columns[position], table.edits
        self.note = partial(table.note, column=source.name)
        self.is_renumbered = position in edits.renumbered
        if self.is_renumbered:
            source = Column(source.name, pa.int64(), label=source.label, hidden=source.hidden)
        if source.hidden:
            self.note(_HIDDEN)
        self.source, self.name, self.spelling = source, source.name, ColumnText(source)
        self.is_weight = position == table.schema.weight and position not in edits.banded
        """Whether SPSS weights the cases by it."""
        if position == table.schema.weight and not (self.is_weight and table.format == "spss"):
            self.note(_LOST_WEIGHT)
        self.type = source.type
        """The type of the parts' values. None for Python objects."""
        self.has_bands = position in edits.banded and table.format not in ("csv", "excel")
        """Whether the copy is to hold it as ordered categories."""
        self.is_changed, self.has_texts = self.has_bands or self.is_renumbered, False
        holds_text = source.type is None or is_string(plain_type(source.type))
        has_token = table.format == "csv" or position in edits.rewritten or holds_text
        self.blank = edits.blanks.get(position) if has_token else None
        """The text of a blank, if it has one."""
        self.limits: dict[str, float] = {}
        """The number that the parts hold for each top or bottom code, such as ">=85"."""
        self.categories: pa.Array | None = None
        """All values that the source's dictionaries hold."""
        self.largest = 0.0
        """The largest size of a number in the source's column. Known for Stata and SPSS copies."""
        self._removed: set[str] = set()
        self._last_dictionary: pa.Array | None = None
        self._token_of = {
            shown: token
            for token in sorted(tokens)
            for shown in self.spelling.matching([token]) - tokens
        }
        self._missing_texts = array_of_strings(sorted(tokens | {self.blank or ""}))
        self._written = None
        if table.source_format == "csv" and table.format != "csv" and not self.is_renumbered:
            self._written = WrittenNumbers(table.schema.decimal_comma)
        self._is_converted = False

    @property
    def is_key(self) -> bool:
        names, options = self._table.schema.names, self._table.options
        return self.position in choose_columns(names, options, False).keys

    def edited(self, values: Values, tags: np.ndarray | None, changed: Changed | None) -> Part:
        """Some cells of the source after their changes, whose rows count from the first cell."""
        if self.is_renumbered:
            rows, texts = changed or (np.empty(0, int), pa.nulls(0))
            return Part(_spread(texts, rows, len(values)).cast(pa.int64()))
        if not isinstance(values, list):
            values = self._plain(values)
            self.type = values.type
            if self._written:
                self._written.see(self._without_tokens(values))
            elif self._table.format in ("stata", "spss") and is_number(self.type):
                size = pc.max(pc.abs(values.cast(pa.float64(), safe=False))).as_py()
                self.largest = max(self.largest, size or 0)
        part = Part(values, tags)
        if changed is None:
            return part.take(np.arange(len(values)))
        old = self.spelling.of(*part.take(changed.rows)[:2])
        rows, texts = really_changed(changed, old.shown)
        if self.source.value_labels or self.categories is not None:
            lost = old.codes.take(array_of(np.searchsorted(changed.rows, rows)))
            self._removed.update(lost.drop_null().unique().to_pylist())
        self.is_changed |= bool(len(rows))
        self.has_texts |= texts.null_count < len(texts)
        flags = np.zeros(len(values), bool)
        flags[rows] = True
        if isinstance(values, list):
            values = [None if flag else value for value, flag in zip(values, flags, strict=True)]
        else:
            values = with_nulls(values, flags)
        if self.blank is not None:
            texts = pc.coalesce(texts, repeated(self.blank, len(texts)))
        tags = None if tags is None else np.where(flags, np.uint8(0), tags)
        return Part(values, tags, _spread(texts, rows, len(flags)))

    def become_numbers(self, workspace: Workspace) -> None:
        """Make `parts` give numbers, if the column is numbers in a text file, or is top-coded."""
        is_capped = self.position in self._table.edits.capped and self.has_texts
        if self.has_bands or not (is_capped or (self._written and not self.has_texts)):
            return
        kind = self.type
        if self._written:
            texts = (self._without_tokens(part.values) for part in self.parts())
            kind = self._written.type(texts, workspace)
        if not (kind is None or is_number(kind)) or (is_capped and not self._choose_limits(kind)):
            return
        labels = self.source.value_labels if self._table.format in ("stata", "spss") else {}
        self.source = replace(self.source, type=kind, value_labels=labels)
        self.type, self.spelling, self.categories = kind, ColumnText(self.source), None
        self.has_texts, self._is_converted = False, True

    def note_lost_labels(self) -> None:
        """Tell the user if the column has value labels, which the copy holds in place of codes."""
        if self.source.value_labels:
            self.note(_LABELS_FOR_CODES)

    def parts(self) -> Iterator[Part]:
        parts = self._table.spool.column(self.place)
        return map(self._as_numbers, parts) if self._is_converted else parts

    def text(self, part: Part) -> pa.Array:
        """For a format without labels and missing codes, text that reads as the cells did."""
        shown, codes, missing = self.spelling.of(part.values, part.tags)
        if self._table.options.missing == "value" and self._table.format in ("csv", "excel"):
            # "Refused" and ".a" may stay as kinds of missing, but -9 would pass for a number.
            is_bare = flags_of(pc.and_kleene(pc.equal(shown, codes), codes.is_valid()))
            missing = missing & is_bare & (True if part.tags is None else part.tags == 0)
        shown = self._without_codes(shown, missing)
        if self._token_of:  # --na may name a code that is shown as its label
            places = pc.index_in(shown, array_of_strings(list(self._token_of)))
            shown = pc.coalesce(array_of_strings(list(self._token_of.values())).take(places), shown)
        shown = shown if part.texts is None else pc.coalesce(part.texts, shown)
        return self._without_tokens(shown) if self.has_bands else shown

    def values(self, part: Part, keeps_letters: str = "") -> pa.Array:
        """The stored values without missing codes, for a format that has these letters at most."""
        if part.tags is not None and not np.isin(part.tags, [0, *keeps_letters.encode()]).all():
            self.note(_LOST_CODES)
        if not self.source.missing_ranges:
            return part.values
        return self._without_codes(part.values, self.spelling.of(part.values).missing)

    def means_missing(self, number: float) -> bool:
        """Whether the source or the flags make this number a missing code."""
        ranges = [ends for ends in self.source.missing_ranges if not isinstance(ends[0], str)]
        is_token = bool(self.spelling.matching([str(number)]) & {*self.tokens, *self._token_of})
        return is_token or any(float(low) <= number <= float(high) for low, high in ranges)

    def distinct(self, texts: Callable[[Part], pa.Array | None] = lambda p: p.texts) -> set[str]:
        """The distinct texts that a function gives for the parts. By default, the new texts."""
        arrays = (array.unique().drop_null() for array in map(texts, self.parts()) if array)
        return {text for array in arrays for text in array.to_pylist()}

    def vanished(self) -> set[str]:
        """The labelled codes and the categories that the edits have taken from every cell.

        The copy's list of labels or categories must not name them.
        """
        left = self._removed and self.distinct(lambda p: self.spelling.of(p.values, p.tags).codes)
        return self._removed - left

    def _choose_limits(self, kind: pa.DataType | None) -> bool:
        """Find a number of this type for each new text. False if some text has none."""
        limits, whole = {}, kind is not None and pa.types.is_integer(kind)
        for text in sorted(self.distinct() - {self.blank}):
            if (number := number_in_band(text, whole)) is None or text[0] == "[":
                return False
            limits[text] = int(number) if number == int(number) else float(number)
        try:
            self._limits = array_of_strings(list(map(str, limits.values()))).cast(kind or "str")
        except pa.ArrowException:
            return False
        self.limits = {} if any(map(self.means_missing, limits.values())) else limits
        return bool(self.limits)

    def _as_numbers(self, part: Part) -> Part:
        values = part.values
        if self._written:
            values = self._written.converted(self._without_tokens(values))
        if part.texts is None or not self.limits:
            return Part(values, part.tags)
        self.note(_CAPPED)
        if isinstance(values, list):
            return Part(list(map(self.limits.get, part.texts.to_pylist(), values)))
        places = pc.index_in(part.texts, array_of_strings(list(self.limits)))
        return Part(pc.coalesce(self._limits.take(places), values), part.tags)

    def _without_codes(self, array: pa.Array, missing: np.ndarray) -> pa.Array:
        """Blank the missing codes, which would pass for values in a copy that cannot mark them."""
        if not (missing & flags_of(array.is_valid())).any():
            return array
        self.note(_LOST_CODES)
        return with_nulls(array, missing)

    def _without_tokens(self, texts: pa.Array) -> pa.Array:
        if len(self._missing_texts) == 1 and not self.blank:
            return texts
        return with_nulls(texts, flags_of(pc.is_in(texts, self._missing_texts)))

    def _plain(self, array: pa.Array) -> pa.Array:
        """The same values without runs, views or a dictionary, whose entries go to `categories`."""
        if pa.types.is_run_end_encoded(array.type):
            return self._plain(pc.run_end_decode(array))
        if not pa.types.is_dictionary(array.type):
            return array.cast(plain_type(array.type))
        dictionary = self._plain(array.dictionary)
        if isinstance(dictionary.type, pa.BaseExtensionType):  # such as the intervals of pandas.cut
            dictionary = as_text(dictionary, self.name)
        if self._last_dictionary is None or not dictionary.equals(self._last_dictionary):
            known = [] if self.categories is None else [self.categories]
            self.categories = pa.concat_arrays([*known, dictionary]).drop_null().unique()
            self._last_dictionary = dictionary
        return dictionary.take(array.indices)


class WrittenNumbers:
    """Finds out whether a column of delimited text holds numbers, and converts its cells."""

    def __init__(self, decimal_comma: bool) -> None:
        self._decimal_comma = decimal_comma
        self._type: pa.DataType = pa.null()
        self._has_point = self._has_decimal_point = False

    def see(self, texts: pa.Array) -> None:
        """Take note of some cells of the source. Missing cells must be null."""
        if self._type == pa.string() or texts.null_count == len(texts):
            return
        texts = texts.unique()
        if _all_match(texts, _WHOLE):
            self._type = pa.int64() if self._type == pa.null() else self._type
            return
        self._type = pa.float64() if _all_match(self._with_points(texts), _DECIMAL) else pa.string()
        self._has_point |= bool(pc.match_substring(texts, ".").true_count)
        self._has_decimal_point |= not _all_match(texts, _MAY_BE_THOUSANDS)

    def type(self, column: Iterable[pa.Array], workspace: Workspace) -> pa.DataType:
        """int64, float64 or string, once all cells have been seen. `column` gives them again.

        It is string where numbers would change the meaning: if 1.234 may be a thousand and more,
        or if two texts would become one number, as the diagnoses 250.0 and 250.00 would.
        """
        if self._type != pa.float64():
            return pa.int64() if self._type == pa.int64() else pa.string()
        if self._decimal_comma and self._has_point and not self._has_decimal_point:
            return pa.string()
        last = np.empty(0, complex)
        for pairs in external_sort(map(self._pairs, column), workspace.folder, workspace.check):
            pairs = np.concatenate([last, pairs])
            if ((np.diff(pairs.real) == 0) & (np.diff(pairs.imag) != 0)).any():
                return pa.string()
            last = pairs[-1:]
        return pa.float64()

    def converted(self, texts: pa.Array) -> pa.Array:
        return self._with_points(texts).cast(self._type)

    def _pairs(self, texts: pa.Array) -> np.ndarray:
        """Each distinct text's number and length, as a complex number, which sorts by both."""
        texts = texts.unique().drop_null()
        if not len(texts):
            return np.empty(0, complex)
        return numbers_of(self.converted(texts)) + 1j * numbers_of(pc.binary_length(texts))

    def _with_points(self, texts: pa.Array) -> pa.Array:
        return pc.replace_substring(texts, ",", ".") if self._decimal_comma else texts


def _all_match(texts: pa.Array, pattern: str) -> bool:
    return not pc.match_substring_regex(texts, pattern).false_count


def number_in_band(text: str, whole: bool) -> Decimal | None:
    """The number that stands for a band, and is put in the same band if it is recoded again.

    That is 20 for "[20, 30)", 85 for ">=85", 17 for "<18" and 1.4 for "<1.5". With `whole` it is
    the nearest whole number on the band's side of the limit. A text that is no band gives None.
    """
    low, high = parsed_band(text) or (None, None)
    if low is not None:
        return Decimal(math.ceil(low)) if whole else low
    if high is None:
        return None
    step = Decimal(1).scaleb(int(high.as_tuple().exponent))
    return Decimal(math.ceil(high) - 1) if whole else high - step


def in_natural_order(texts: Iterable[str]) -> list[str]:
    """Bands from the lowest to the highest, and then any other texts alphabetically."""

    def rank(text: str) -> tuple[float | Decimal, float | Decimal, str]:
        low, high = parsed_band(text) or (math.inf, None)
        return -math.inf if low is None else low, math.inf if high is None else high, text

    return sorted(texts, key=rank)


def _spread(values: pa.Array, rows: np.ndarray, length: int) -> pa.Array:
    """An array of this length with the values at these ascending rows, and null elsewhere."""
    flags = np.zeros(length, bool)
    flags[rows] = True
    return values.take(array_of(np.cumsum(flags) - 1, flags))
