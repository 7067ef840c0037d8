"""Copying text to text: some cells are changed or taken out, and every other byte is kept."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.edits import Changed, Edits, Written, really_changed
from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.formats.spool import Part, Spool
from kyiv_ooc.formats.streams import Input
from kyiv_ooc.formats.text.decoding import Text
from kyiv_ooc.formats.text.dialect import take_lines
from kyiv_ooc.formats.text.reader import RecordBlock, TextFileReader
from kyiv_ooc.formats.text.writer import bytes_of, joined_cells, quoted_where_needed
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.table.arrays import array_of, arrays_of_cells, flags_of, numbers_of, repeated
from kyiv_ooc.table.cells import Cells, bounds_of, padded
from kyiv_ooc.table.encoding.dictionary import gathered

_QUOTES = b'""'


def copy_text(
    source: Any,
    reader: TextFileReader,
    options: ReadOptions,
    edits: Edits,
    out: BinaryIO,
    workspace: Workspace,
) -> Written:
    details = reader.details()
    _copy_top(source, options, details["skipped_lines"], out, workspace)
    editor = _Editor(reader, edits)
    pieces = editor.shuffled(workspace) if edits.shuffle else editor.in_order()
    for piece in pieces:
        try:
            out.write(reader.restore(bytes(piece)))
        except UnicodeEncodeError:
            raise InputError(
                f"The copy is in {details['encoding']}, as the input is, which lacks a letter of "
                "the new values. Save the input as UTF-8, or give -o a name that ends in .parquet."
            ) from None
    names = [reader.names[position] for position in edits.kept(len(reader.names))]
    reading = replace(
        options,
        input_format=details["format"],
        delimiter=details["delimiter"],
        header=bool(editor.rows_above),
        skip_rows=details["skipped_lines"],
        header_rows=editor.rows_above or None,
        skip_footer=editor.rows_below,
        quoting=reader.syntax.quoting,
    )
    return Written(editor.rows, names, reading, [], editor.lost_rows)


def _copy_top(
    source: Any, options: ReadOptions, lines: int, out: BinaryIO, workspace: Workspace
) -> None:
    """The byte-order mark and the lines above the table, which a reader has passed over."""
    with ExitStack() as stack:
        opened = Input(os.fspath(source), workspace, stack)
        text = Text(opened.stream, options.encoding, opened.name)
        out.write(text.mark)
        for piece in take_lines(text, lines):
            out.write(text.restore(piece))


class _Editor:
    def __init__(self, reader: TextFileReader, edits: Edits) -> None:
        self._reader, self._edits = reader, edits
        self._syntax = reader.syntax
        self.rows = self.lost_rows = 0
        self.rows_above = self.rows_below = 0
        """The header's and the footer's, as far as they still hold anything."""

    def in_order(self) -> Iterator[memoryview]:
        return (bytes_of(self._lines(block)) for block in self._reader.row_blocks(keep_raw=True))

    def shuffled(self, workspace: Workspace) -> Iterator[bytes | memoryview]:
        """Headers stay above the rows and footnotes below. Blank lines between rows go."""
        below, ending = [], "\n"
        with closing(Spool(1, workspace)) as spool:
            for block in self._reader.row_blocks(keep_raw=True):
                is_above = self.rows + np.cumsum(block.is_row) == 0
                lines = self._lines(block)
                yield bytes_of(lines.filter(array_of(is_above)))
                is_note = ~is_above & ~block.is_row & _any_in_record(block, _filled(block))
                below += lines.filter(array_of(is_note)).to_pylist()
                if found := re.search(rb"\r\n?$|\n$", bytes_of(lines[:1])):
                    ending = found[0].decode()
                rows = lines.filter(array_of(block.is_row))
                if len(rows):  # the last may have no line break
                    bare = pc.replace_substring_regex(rows, r"(\r\n?|[\n\x1a])$", "")
                    spool.append([Part(joined_cells([bare, repeated(ending, len(rows))], ""))])
            yield from (bytes_of(part.values) for (part,) in spool.shuffled())
        yield "".join(below).encode()

    def _lines(self, block: RecordBlock) -> pa.Array:
        """Each record as it is to be written, with its line break."""
        splice, records = _Splice(block), np.flatnonzero(block.is_row)
        changes = self._edits.changes_from(self.rows, len(records))
        if self._reader.transactions:
            for changed in changes.values():
                splice.remove(_holding_tokens(block, records[changed.rows], changed.texts))
        else:
            self._change_cells(splice, block, records, changes)
        emptied = splice.emptied()
        is_other = ~block.is_row & ~emptied & _any_in_record(block, _filled(block))
        is_above = self.rows + np.cumsum(block.is_row) == 0
        self.rows_above += int((is_other & is_above).sum())
        self.rows_below += int((is_other & ~is_above).sum())
        if self._syntax.escape:
            splice.mark_as_rows(records[emptied[records]])
        else:
            self.lost_rows += int(emptied[records].sum())
        self.rows += len(records)
        return splice.lines()

    def _change_cells(
        self,
        splice: "_Splice",
        block: RecordBlock,
        records: np.ndarray,
        changes: Mapping[int, Changed],
    ) -> None:
        offsets = block.records.offsets
        for position, changed in changes.items():
            old = _texts(block, offsets[records[changed.rows]] + position)
            rows, texts = really_changed(changed, old)
            texts = pc.coalesce(texts, repeated(self._edits.blanks.get(position), len(texts)))
            splice.put(offsets[records[rows]] + position, self._as_cells(texts))
        if self._edits.dropped:
            positions = np.arange(offsets[-1]) - np.repeat(offsets[:-1], np.diff(offsets))
            if self._reader.layout.row_names:
                counts = np.diff(offsets)
                positions += np.repeat(counts == len(self._reader.names) - 1, counts)
            splice.remove(np.isin(positions, list(self._edits.dropped)))

    def _as_cells(self, texts: pa.Array) -> pa.Array:
        delimiter, quoting, aligned = self._syntax
        assert delimiter is not None
        if quoting != "none":
            escape = chr(self._syntax.escape)
            return quoted_where_needed(texts, delimiter, escape, quote_empty=aligned)
        texts = pc.coalesce(texts, repeated("", len(texts)))
        unfit = rf"[\r\n\x{{{ord(delimiter):x}}}]" + "|^$" * aligned
        if pc.match_substring_regex(texts, unfit).true_count:
            raise InputError(
                "A new value needs quotes, which --quoting none rules out. Give -o a name of "
                "another format, such as .parquet."
            )
        return texts


class _Splice:
    """The cells of a block as spans of its bytes, or of new ones that are laid after them."""

    def __init__(self, block: RecordBlock) -> None:
        assert block.raw is not None
        self._block, self._raw, self._offsets = block, block.raw, block.records.offsets
        self._pieces: list[bytes | memoryview] = [self._raw.content, _QUOTES]
        self._size = len(self._raw.content) + len(_QUOTES)
        self._starts, self._ends = self._raw.starts.copy(), self._raw.ends.copy()
        self._kept = np.ones(len(self._starts), bool)
        self._filled, self._touched = _filled(block), ~self._kept

    def put(self, cells: np.ndarray, texts: pa.Array) -> None:
        if len(cells):
            bounds = self._size + bounds_of(numbers_of(pc.binary_length(texts)))
            self._pieces.append(bytes_of(texts))
            self._size += len(self._pieces[-1])
            self._starts[cells], self._ends[cells] = bounds[:-1], bounds[1:]
            self._filled[cells], self._touched[cells] = np.diff(bounds) > 0, True

    def remove(self, flags: np.ndarray) -> None:
        """Each cell goes with one delimiter."""
        self._kept &= ~flags
        self._filled &= ~flags
        self._touched |= flags

    def emptied(self) -> np.ndarray:
        """Which records have lost all that they held."""
        block = self._block
        return _any_in_record(block, self._touched) & ~_any_in_record(block, self._filled)

    def mark_as_rows(self, records: np.ndarray) -> None:
        """A row with nothing in it would be skipped as blank, unless it has one quoted cell."""
        for record in records.tolist():
            start, stop = self._offsets[record : record + 2].tolist()
            first = start + int(self._kept[start:stop].argmax())
            self._starts[start:stop] = self._ends[start:stop] = len(self._raw.content)
            self._ends[first] += len(_QUOTES)
            self._kept[first] = True

    def lines(self) -> pa.Array:
        """Every cell gives three spans: the delimiter before it, itself, and any line break."""
        raw, offsets = self._raw, self._offsets
        starts, ends = np.zeros((2, len(self._kept), 3), np.uint32)
        kept_before = bounds_of(self._kept)
        is_first = kept_before[:-1] == np.repeat(kept_before[offsets[:-1]], np.diff(offsets))
        starts[1:, 0] = raw.ends[:-1]
        ends[:, 0] = np.where(self._kept & ~is_first, raw.starts, starts[:, 0])
        starts[:, 1], ends[:, 1] = self._starts, np.where(self._kept, self._ends, self._starts)
        lasts = offsets[1:] - 1
        starts[lasts, 2] = raw.ends[lasts]
        ends[lasts, 2] = np.append(raw.starts[offsets[1:-1]], len(raw.content))
        letters = gathered(padded(*self._pieces), starts.ravel(), ends.ravel())
        bounds = bounds_of((ends - starts).ravel())[3 * offsets]
        buffers = [None, pa.py_buffer(bounds), pa.py_buffer(letters)]
        return pa.Array.from_buffers(pa.string(), len(lasts), buffers)


def _holding_tokens(block: RecordBlock, records: np.ndarray, tokens: pa.Array) -> np.ndarray:
    """Which cells spell one of the tokens of their record. A record may repeat a token."""
    offsets, wanted = block.records.offsets, tokens.cast(pa.string()).dictionary_encode()
    found = pc.index_in(_texts(block, np.arange(offsets[-1])), wanted.dictionary)
    owners = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    pairs = owners * len(tokens) + numbers_of(found)
    is_listed = np.isin(pairs, records * len(tokens) + numbers_of(wanted.indices))
    return flags_of(found.is_valid()) & is_listed


def _texts(block: RecordBlock, cells: np.ndarray) -> pa.Array:
    records = block.records
    chosen = Cells(records.text, records.starts[cells], records.ends[cells], len(cells))
    return arrays_of_cells(chosen)[0]


def _filled(block: RecordBlock) -> np.ndarray:
    return block.records.ends > block.records.starts


def _any_in_record(block: RecordBlock, flags: np.ndarray) -> np.ndarray:
    return np.diff(bounds_of(flags)[block.records.offsets]) > 0
