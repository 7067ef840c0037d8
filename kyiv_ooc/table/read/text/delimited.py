"""Readers of text whose dialect is settled: delimited tables and transactions."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.reading import DELIMITER_NAMES, ReadOptions
from kyiv_ooc.table.cells import Cells, bounds_of
from kyiv_ooc.table.read.reader import TextReader
from kyiv_ooc.table.read.streams import Input
from kyiv_ooc.table.read.text.decoding import Text
from kyiv_ooc.table.read.text.dialect import Dialect, find_dialect
from kyiv_ooc.table.read.text.records import Records, read_records
from kyiv_ooc.wording import counted


def open_text(opened: Input, options: ReadOptions) -> TextReader:
    text = Text(opened.stream, options.encoding, opened.name)
    dialect = find_dialect(text, options, opened.suffix)
    kind = DelimitedReader if dialect.layout.names else TransactionReader
    return kind(opened, text, dialect)


class RawBlock(NamedTuple):
    """Some records as the file has them, with headers, blank lines and footnotes."""

    content: bytes
    """In UTF-8."""
    starts: np.ndarray
    ends: np.ndarray
    """The cells in `content`, with their quotes and padding."""
    records: Records
    """The same cells, cleaned."""
    is_row: np.ndarray


class TextFileReader(TextReader):
    def __init__(self, opened: Input, text: Text, dialect: Dialect) -> None:
        super().__init__(dialect.layout.names)
        self.notices += dialect.layout.notices
        self.buffer_bytes = opened.buffer_bytes
        self._input, self._text = opened, text
        self._delimiter, self._layout = dialect
        self._skipped_lines = text.line - 1
        self._blank_rows = self._empty_rows = self._broken_rows = 0

    def details(self) -> dict[str, Any]:
        return {
            "format": "transactions" if self.transactions else "csv",
            "compression": self._input.compression,
            "encoding": self._text.encoding or "utf-8",
            "byte_order_mark": bool(self._text.mark),
            "delimiter": self._delimiter,
            "skipped_lines": self._skipped_lines,
            "header": self._layout.header,
            "spare_cells": self._layout.spare,
        }

    def raw_blocks(self) -> Iterator[RawBlock]:
        """For a copy that keeps the bytes: all that follows the skipped lines."""
        spans: list[np.ndarray] = []
        for records, is_row in self._blocks(spans):
            yield RawBlock(
                bytes(self._text.pending[: records.size]), spans[0], spans[1], records, is_row
            )

    def restore(self, utf8: bytes) -> bytes:
        """Text in the file's own encoding."""
        return self._text.restore(utf8)

    def _blocks(
        self, spans: list[np.ndarray] | None = None
    ) -> Iterator[tuple[Records, np.ndarray]]:
        """Cleaned records, and which of them are rows of data."""
        header = self._layout.header
        for records in read_records(self._text, self._delimiter):
            if spans is not None:
                spans[:] = records.starts.copy(), records.ends.copy()
            is_row = records.clean(quoting=self._delimiter is not None)
            if not is_row.all():
                with_cells = np.diff(records.offsets)[~is_row] > 1
                self._empty_rows += int(with_cells.sum()) * (self._delimiter is not None)
                self._blank_rows += len(with_cells)
            if header and is_row.any():
                is_row[is_row.argmax()] = header = False
            if records.lines[-1] > len(is_row):
                self._broken_rows += int((np.diff(records.lines) > 1).sum())
            self.fraction = self._input.fraction
            yield records, is_row
        self._add_notices()

    def _add_notices(self) -> None:
        if self._text.guessed:
            self.notices.append(
                f"The file is not UTF-8, and was read as {self._text.encoding}. If letters look "
                "wrong, name its code page with --encoding."
            )
        if self._blank_rows and len(self.names) == 1:
            self.notices.append(
                f"Skipped {counted(self._blank_rows, 'blank line')}. To count one as a row with a "
                'missing cell, write it as "".'
            )
        elif self._empty_rows:
            self.notices.append(
                f"Skipped {counted(self._empty_rows, 'row')} in which every cell is empty. Row "
                "numbers count only the other rows."
            )

    def _sentence(self, kind: str, remarks: list[str]) -> str:
        encoding = (self._text.encoding or "utf-8").replace("utf", "UTF")
        parts = [kind, encoding + " (assumed; --encoding overrides)" * self._text.guessed]
        parts += [f"unpacked from {layer}" for layer in self._input.compression]
        if self._skipped_lines and not self._layout.titles:
            parts.append(f"{counted(self._skipped_lines, 'line')} skipped at the top")
        parts += remarks
        if self._blank_rows:
            parts.append(f"{counted(self._blank_rows, 'blank row')} skipped")
        if self._broken_rows:
            parts.append(f"{counted(self._broken_rows, 'row')} with a line break in a cell")
        return ", ".join(parts)


class DelimitedReader(TextFileReader):
    def describe(self) -> str:
        delimiter = self._delimiter or ""
        kind = f"{DELIMITER_NAMES.get(delimiter, repr(delimiter))}-separated text"
        trailing = ["a trailing delimiter ignored"] if self._layout.spare else []
        return self._sentence(
            kind if len(self.names) > 1 else "one column of text", self._layout.remarks + trailing
        )

    def cells(self, positions: Sequence[int]) -> Iterator[Cells]:
        width, wanted = len(self.names), np.array(positions, np.int64)
        everything = list(positions) == list(range(width))
        for records, is_row in self._blocks():
            firsts = records.offsets[:-1][is_row]
            self._check_widths(records, is_row)
            if everything and len(firsts) * width == len(records.starts):
                yield Cells(records.text, records.starts, records.ends, len(firsts))
            elif len(firsts):
                chosen = (firsts[:, None] + wanted).ravel()
                yield Cells(records.text, records.starts[chosen], records.ends[chosen], len(firsts))

    def _check_widths(self, records: Records, is_row: np.ndarray) -> None:
        width, spare = len(self.names), self._layout.spare
        counts = np.diff(records.offsets)
        wrong = is_row & ((counts < width) | (counts > width + spare))
        overflowing = np.zeros_like(wrong)
        if spare:
            filled = bounds_of(records.ends > records.starts)
            last = records.offsets[1:]
            overflowing = is_row & (filled[last] > filled[np.minimum(last - counts + width, last)])
        if not (wrong | overflowing).any():
            return
        record = int((wrong | overflowing).argmax())
        place = f"{self._text.name}, line {self._text.line + int(records.lines[record]):,},"
        if not wrong[record]:
            raise InputError(
                f"{place} has a value after column {width:,}, where earlier rows have only a "
                "trailing delimiter. Mend the row; or, if that is a real column, give it a name "
                f"in the header or list it in --columns as c{width + 1}."
            )
        raise InputError(
            f"{place} has {counted(int(counts[record]), 'cell')} where "
            f"{'the header' if self._layout.header else 'the first row'} has {width:,}. Mend or "
            "remove that line, and quote any cell that holds the delimiter. If the file's layout "
            "was misjudged, give --delimiter, --skip-rows or --input-format transactions."
        )


class TransactionReader(TextFileReader):
    def __init__(self, opened: Input, text: Text, dialect: Dialect) -> None:
        super().__init__(opened, text, dialect)
        self.transactions = True

    def describe(self) -> str:
        override = "".join(f" ({remark})" for remark in self._layout.remarks)
        header = ["the first row skipped as a header"] if self._layout.header else []
        return self._sentence(f"transactions, one set of items on each line{override}", header)

    def cells(self, positions: Sequence[int]) -> Iterator[Cells]:
        for records, is_row in self._blocks():
            counts = np.diff(records.offsets)
            tokens = (records.ends > records.starts) & np.repeat(is_row, counts)
            lengths = np.diff(bounds_of(tokens)[records.offsets])[is_row]
            if len(lengths):
                starts, ends = records.starts[tokens], records.ends[tokens]
                yield Cells(records.text, starts, ends, len(lengths), lengths)
