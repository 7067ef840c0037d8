"""Writing a copy as text. A table of another format is written afresh, in UTF-8.

A text source keeps the bytes of all that does not change. There are two exceptions, because a copy
is judged by every byte in it. Lines that were not searched are left out unless they are plainly
prose. And where a key column spells one value in two ways, such as with and without a space after
it, every cell gets the commoner spelling.
"""

import csv
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.edits import EditedTable, Edits, Part, TableSpool, Written, really_changed
from kyiv_ooc.formats.headers import is_note
from kyiv_ooc.formats.sources import Input, Workspace, open_source
from kyiv_ooc.formats.text.reader import SEP_LINE, RecordBlock, TextFileReader
from kyiv_ooc.formats.text.records import Records, Text
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.system.memory import MEGABYTE
from kyiv_ooc.table import arrays
from kyiv_ooc.table.arrays import array_of, array_of_strings, flags_of, numbers_of, repeated
from kyiv_ooc.table.cells import bounds_of, padded
from kyiv_ooc.table.columns import choose_columns
from kyiv_ooc.table.encoding.dictionary import gathered
from kyiv_ooc.wording import counted

_FORMULAS = (
    "A spreadsheet program would run some cells of {} as formulas. They are copied as they are; "
    "in an .xlsx copy they stay text."
)
_FORMULA = r"^\s*(?:[=@]|[-+].*[^\d.,:eE+-])"
_REMOVED = "# line removed"
"""It keeps the count of --header-rows and --skip-footer true, and reads as a footnote."""
_LONGEST_NOTE = 4000
_PADDING = r'("[^"]*")| +([\r\n]|$)|( ) +'
_SPELLING_BYTES, _SPELLING_OVERHEAD = 16 * MEGABYTE, 200


def write_delimited(table: EditedTable, delimiter: str, out: BinaryIO) -> None:
    out.write(_lines([array_of_strings([name]) for name in table.names], delimiter))
    for parts in table.pieces():
        texts = [column.text(part) for column, part in zip(table.columns, parts, strict=True)]
        for column, text in zip(table.columns, texts, strict=True):
            if pc.match_substring_regex(text, _FORMULA).true_count:
                column.note(_FORMULAS)
        out.write(_lines(texts, delimiter))


def copy_text(
    source: Any,
    reader: TextFileReader,
    options: ReadOptions,
    edits: Edits,
    out: BinaryIO,
    workspace: Workspace,
    progress: Callable[[float], None],
) -> Written:
    """Write the copy. `reader` has opened the source, which is read again for its spellings."""
    editor = _Editor(reader, edits, _spellings(source, options, workspace))
    with ExitStack() as stack:  # the reader has passed over the lines above the table
        opened = Input(os.fspath(source), workspace, stack)
        top = Text(opened.stream, options.encoding, opened.name)
        out.write(top.mark)
        for line in top.take_lines(reader.skipped_lines):
            out.write(top.restore(editor.top_line(line, options.skip_rows is None)))
    for piece in editor.pieces(workspace):
        progress(reader.fraction or 0)
        try:
            out.write(reader.text.restore(bytes(piece)))
        except UnicodeEncodeError:
            raise InputError(
                f"The copy is in {reader.text.encoding}, as the input is, which lacks a letter of "
                "the new values. Save the input as UTF-8, or give -o a name that ends in .parquet."
            ) from None
    names = [reader.names[position] for position in edits.kept(len(reader.names))]
    reading = replace(
        options,
        input_format=reader.details()["format"],
        delimiter=reader.syntax.delimiter,
        header=reader.layout.header,
        skip_rows=reader.skipped_lines,
        header_rows=reader.layout.header_rows or None,
        skip_footer=reader.footer_rows,
        quoting=reader.syntax.quoting,
    )
    return Written(editor.rows, names, reading, editor.notices(), editor.lost_rows)


class _Spellings(NamedTuple):
    """How a column writes each of its values. Any other value is written in the plainest way."""

    values: pa.Array
    written: pa.Array
    is_even: bool
    """Whether every cell of the source is spelled so already."""


def _spellings(source: Any, options: ReadOptions, workspace: Workspace) -> dict[int, _Spellings]:
    """The commonest spelling of each value, for the key columns that have quotes or padding.

    A column with more spellings than its share of a fixed allowance is given none.
    """
    with open_source(source, options, workspace) as reader:
        assert isinstance(reader, TextFileReader)
        keys = np.array(choose_columns(reader.names, options, reader.transactions).keys, np.intp)
        is_wrapped = np.zeros(len(keys), bool)
        for block in reader.row_blocks() if len(keys) else ():
            if (records := block.records).starts is not records.raw_starts:
                differs = records.raw_ends - records.raw_starts != records.ends - records.starts
                is_wrapped |= differs[block.cells_at(keys)].any(axis=0)
    counts = {at: Counter[tuple[str, str]]() for at in keys[is_wrapped].tolist()}
    room = dict.fromkeys(counts, _SPELLING_BYTES // max(1, len(counts)))
    with open_source(source, options, workspace) as reader:
        assert isinstance(reader, TextFileReader)
        for block in reader.row_blocks() if counts else ():
            for position, seen in counts.items():
                if room[position] < 0 or not len(cells := block.cells_at([position]).ravel()):
                    continue
                written = _texts(block.records, cells, raw=True)
                spellings, uses = pc.value_counts(written).flatten()
                values = _texts(block.records, cells[numbers_of(pc.index_in(spellings, written))])
                pairs = list(zip(values.to_pylist(), spellings.to_pylist(), strict=True))
                new = (pair for pair in pairs if pair not in seen)
                room[position] -= sum(_SPELLING_OVERHEAD + 2 * len(pair[1]) for pair in new)
                seen.update(dict(zip(pairs, uses.to_pylist(), strict=True)))
    found = {}
    for position, seen in counts.items():
        ranked = sorted(seen, key=lambda pair: (seen[pair], -len(pair[1]), pair))
        best = dict(ranked if room[position] >= 0 else ())
        values, written = array_of_strings(list(best)), array_of_strings(list(best.values()))
        found[position] = _Spellings(values, written, len(best) == len(seen))
    return found


class _Editor:
    """Turns the reader's blocks into the copy's lines, in UTF-8."""

    def __init__(
        self, reader: TextFileReader, edits: Edits, spellings: dict[int, _Spellings]
    ) -> None:
        self._reader, self._edits, self._spellings = reader, edits, spellings
        self._syntax = reader.syntax
        self.rows = self.lost_rows = 0
        self._other_rows = self._notes = self._removed = self._respelled = 0

    def top_line(self, line: bytes, is_title: bool) -> bytes:
        """A line above the table, or only its line break. `is_title` if it was detected as one."""
        text = line.rstrip(b"\r\n")
        if SEP_LINE.match(line) or not text:
            return line
        start = text[:_LONGEST_NOTE].decode(errors="replace")
        cells = next(csv.reader([start], delimiter=self._syntax.delimiter or "\t"))
        cells = [cell.strip() for cell in cells]
        is_prose = is_note(cells, len(self._reader.names), is_title) and len(text) < _LONGEST_NOTE
        return line if not any(cells) or self._counted(is_prose) else line[len(text) :]

    def pieces(self, workspace: Workspace) -> Iterator[bytes | memoryview]:
        """The header, the rows and the footer. Blank lines between rows would mark groups, and go.

        Among transactions they stay, since a line's number is how a transaction is known.
        """
        below, ending = bytearray(), "\n"
        with closing(TableSpool(1, workspace)) as spool:
            for block in self._reader.row_blocks():
                records, rows_so_far = block.records, self.rows + np.cumsum(block.is_row)
                is_above, is_below = rows_so_far == 0, rows_so_far == rows_so_far[-1]
                lines = self._lines(block)
                if self._reader.transactions and not self._edits.shuffle:
                    yield _bytes_of(lines)
                    continue
                is_bare = ~_any_in_record(records, records.raw_ends > records.raw_starts)
                is_bare &= np.diff(records.offsets) == 1
                is_other = ~block.is_row & (records.filled | is_bare)
                yield _bytes_of(lines.filter(array_of(is_other & is_above)))
                rows = lines.filter(array_of(block.is_row))
                if len(rows):
                    below.clear()
                below += _bytes_of(lines.filter(array_of(is_other & is_below & ~is_above)))
                if not self._edits.shuffle:
                    yield _bytes_of(rows)
                elif len(rows):  # the last may have no line break
                    found = re.search(rb"\r\n?$|\n$", _bytes_of(lines[:1]))
                    ending = found[0].decode() if found else ending
                    bare = pc.replace_substring_regex(rows, r"(\r\n?|[\n\x1a])$", "")
                    spool.append([Part(_joined_cells([bare, repeated(ending, len(rows))], ""))])
            spool.shuffle()
            yield from (_bytes_of(part.values) for part in spool.column(0))
        yield bytes(below)

    def notices(self) -> list[str]:
        told = [
            (self._removed, "skipped line", "leaves out {} that may hold records or totals."),
            (self._notes, "line", "keeps {} of titles, labels or notes. Those were not searched."),
            (self._respelled, "cell", "changes the spaces or quotes of {}, to match equal values."),
        ]
        return ["The copy " + what.format(counted(n, noun)) for n, noun, what in told if n]

    def _counted(self, is_kept: bool) -> bool:
        """Count a line that was not searched, and pass on whether it is kept."""
        self._notes += is_kept
        self._removed += not is_kept
        return is_kept

    def _lines(self, block: RecordBlock) -> pa.Array:
        """Each record as it is to be written, with its line break."""
        records, rows, layout = block.records, np.flatnonzero(block.is_row), self._reader.layout
        splice = _Splice(records)
        for position, spellings in self._spellings.items():
            if len(rows) and not spellings.is_even:
                cells = records.offsets[rows] + position
                values = _texts(records, cells)
                written = self._spelled(position, values)
                odd = pc.not_equal(written, _texts(records, cells, raw=True))
                splice.put(cells[flags_of(odd)], written.filter(odd), values.filter(odd))
                self._respelled += odd.true_count
        for position, changed in self._edits.changes_from(self.rows, len(rows)).items():
            if self._reader.transactions:
                splice.remove(_holding_tokens(records, rows[changed.rows], changed.texts))
                continue
            old = _texts(records, records.offsets[rows[changed.rows]] + position)
            places, values = really_changed(changed, old)
            blanks = repeated(self._edits.blanks.get(position, ""), len(values))
            values = pc.coalesce(values, blanks)
            cells = records.offsets[rows[places]] + position
            splice.put(cells, self._spelled(position, values), values)
        if self._edits.dropped:
            counts = np.diff(records.offsets)
            positions = np.arange(records.offsets[-1]) - np.repeat(records.offsets[:-1], counts)
            if layout.row_names:
                positions += np.repeat(counts == len(layout.names) - 1, counts)
            splice.remove(np.isin(positions, list(self._edits.dropped)))
        emptied = splice.emptied()
        for record in np.flatnonzero(records.filled & ~block.is_row).tolist():
            number, self._other_rows = self._other_rows, self._other_rows + 1
            is_prose = number in layout.labels
            if number >= layout.header_rows:
                is_prose = is_note(block.strings(record), len(layout.names))
            if number == 0 and layout.header:
                splice.replace([record] * int(emptied[record]), '""')
            elif emptied[record] or not self._counted(is_prose):
                splice.replace([record], _REMOVED)
        if self._syntax.escape:  # a row with nothing in it is blank, unless one cell is quoted
            splice.replace(rows[emptied[rows]].tolist(), '""')
        else:
            self.lost_rows += int(emptied[rows].sum())
        self.rows += len(rows)
        lines = splice.lines()
        if self._syntax.aligned:  # the padding after a changed cell would tell its old length
            closed_up = pc.replace_substring_regex(lines, _PADDING, r"\1\2\3")
            lines = pc.if_else(array_of(_any_in_record(records, splice.touched)), closed_up, lines)
        return lines

    def _spelled(self, position: int, values: pa.Array) -> pa.Array:
        """Values as cells of a column, with any quotes that they need."""
        delimiter, quoting, aligned = self._syntax
        assert delimiter is not None
        unfit = rf"[\r\n\x{{{ord(delimiter):x}}}]" + "|^$" * aligned
        plain = values
        if quoting != "none":
            plain = _quoted_where_needed(values, delimiter, chr(self._syntax.escape), aligned)
        elif pc.match_substring_regex(values, unfit).true_count:
            raise InputError(
                "A new value needs quotes, which --quoting none rules out. Give -o a name of "
                "another format, such as .parquet."
            )
        if (known := self._spellings.get(position)) is None:
            return plain
        return pc.coalesce(known.written.take(pc.index_in(values, known.values)), plain)


class _Splice:
    """The cells of a block as spans of its bytes, or of new bytes that are laid after them."""

    def __init__(self, records: Records) -> None:
        self._records, self._offsets = records, records.offsets
        self._pieces: list[bytes | memoryview] = [records.content]
        self._size = len(records.content)
        self._starts, self._ends = records.raw_starts.copy(), records.raw_ends.copy()
        self._kept = np.ones(len(self._starts), bool)
        self._filled, self.touched = records.ends > records.starts, ~self._kept

    def put(self, cells: np.ndarray, written: pa.Array, values: pa.Array) -> None:
        if len(cells):
            offsets, letters = arrays.layout_of(written)
            bounds = self._lay(letters.data) + offsets
            self._starts[cells], self._ends[cells] = bounds[:-1], bounds[1:]
            self._filled[cells] = numbers_of(pc.binary_length(values)) > 0
            self.touched[cells] = True

    def remove(self, flags: np.ndarray) -> None:
        """Each cell goes with one delimiter."""
        self._kept &= ~flags
        self._filled &= ~flags
        self.touched |= flags

    def emptied(self) -> np.ndarray:
        """Which records have lost all that they held."""
        records = self._records
        return _any_in_record(records, self.touched) & ~_any_in_record(records, self._filled)

    def replace(self, records: list[int], text: str) -> None:
        """Give these records the text as their first cell, and empty the others."""
        at = self._lay(text.encode())
        for record in records:
            start, stop = self._offsets[record : record + 2].tolist()
            first = start + int(self._kept[start:stop].argmax())
            self._starts[start:stop] = self._ends[start:stop] = at
            self._ends[first] += len(text)
            self._kept[first] = self.touched[first] = True

    def lines(self) -> pa.Array:
        """Every cell gives three spans: the delimiter before it, itself, and any line break."""
        (content, raw_starts, raw_ends), offsets = self._records[:3], self._offsets
        starts, ends = np.zeros((2, len(self._kept), 3), np.uint32)
        kept_before = bounds_of(self._kept)
        is_first = kept_before[:-1] == np.repeat(kept_before[offsets[:-1]], np.diff(offsets))
        starts[1:, 0] = raw_ends[:-1]
        ends[:, 0] = np.where(self._kept & ~is_first, raw_starts, starts[:, 0])
        starts[:, 1], ends[:, 1] = self._starts, np.where(self._kept, self._ends, self._starts)
        lasts = offsets[1:] - 1
        starts[lasts, 2] = raw_ends[lasts]
        ends[lasts, 2] = np.append(raw_starts[offsets[1:-1]], min(self._records.size, len(content)))
        letters = gathered(padded(*self._pieces), starts.ravel(), ends.ravel())
        return arrays.string_array(bounds_of((ends - starts).ravel())[3 * offsets], letters)

    def _lay(self, piece: bytes | memoryview) -> int:
        """Add new bytes, and return where they start."""
        self._pieces.append(piece)
        self._size += len(piece)
        return self._size - len(piece)


def _holding_tokens(records: Records, owners: np.ndarray, tokens: pa.Array) -> np.ndarray:
    """Which cells spell a token that is listed for their record. A record may repeat a token."""
    offsets, wanted = records.offsets, tokens.cast(pa.string()).dictionary_encode()
    found = pc.index_in(_texts(records, np.arange(offsets[-1])), wanted.dictionary)
    pairs = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets)) * len(tokens)
    listed = owners * len(tokens) + numbers_of(wanted.indices)
    return flags_of(found.is_valid()) & np.isin(pairs + numbers_of(found), listed)


def _texts(records: Records, cells: np.ndarray, raw: bool = False) -> pa.Array:
    """The values of these cells, or their `raw` spellings. An empty one is "", not null."""
    text, starts, ends = (padded(records.content), *records[1:3]) if raw else records[3:6]
    return arrays.strings_at(text, starts[cells], ends[cells])


def _any_in_record(records: Records, flags: np.ndarray) -> np.ndarray:
    return np.diff(bounds_of(flags)[records.offsets]) > 0


def _quoted_where_needed(
    texts: pa.Array, delimiter: str, escape: str = '"', quote_empty: bool = False
) -> pa.Array:
    """Null becomes empty. Any usual delimiter is quoted, lest a reader take it for the file's."""
    texts = pc.coalesce(texts, repeated("", len(texts)))
    special = rf'[",;|\t\r\n\x{{{ord(delimiter):x}}}]|^[ \xa0\x{{feff}}]|[ \xa0\x1a]$'
    needs = pc.match_substring_regex(texts, special + "|^$" * quote_empty)
    if not needs.true_count:
        return texts
    quote = repeated('"', len(texts))
    doubled = pc.replace_substring(texts, '"', escape + '"')
    return pc.if_else(needs, _joined_cells([quote, doubled, quote], ""), texts)


def _joined_cells(columns: Sequence[pa.Array], separator: str) -> pa.Array:
    return pc.binary_join_element_wise(*columns, repeated(separator, len(columns[0])))


def _bytes_of(strings: pa.Array) -> memoryview:
    return arrays.layout_of(strings)[1].data


def _lines(columns: list[pa.Array], delimiter: str) -> memoryview:
    lines = _joined_cells([_quoted_where_needed(texts, delimiter) for texts in columns], delimiter)
    # A row with nothing in it would be skipped as blank, unless it has a quoted cell.
    lines = pc.replace_substring_regex(lines, f"^({delimiter}*)$", r'""\1', max_replacements=1)
    return _bytes_of(_joined_cells([lines, repeated("\n", len(lines))], ""))
