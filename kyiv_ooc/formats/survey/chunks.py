"""The reader of SPSS's `.sav` and SAS's `.sas7bdat`: pyreadstat, a chunk of rows at a time."""

import codecs
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.formats.survey.decoding import UNDECODED, TextDecoder, wrong_encoding
from kyiv_ooc.formats.survey.library import Format, Library, title_of
from kyiv_ooc.formats.typed import ArrowReader
from kyiv_ooc.table.arrays import array_of
from kyiv_ooc.table.schema import Block, Column

_NUMBER_BYTES = 48
"""A value as a Python object in a list, and again in an array."""
_STRING_BYTES = 96
_COPIES_OF_TEXT = 4
_PYTHON_ENCODINGS = {"BIG-5": "big5", "MACCYRILLIC": "mac_cyrillic", "MACGREEK": "mac_greek"}
"""Where Python lacks the name that pyreadstat gives."""


class ChunkReader(ArrowReader):
    def __init__(
        self, path: Path, name: str, format: Format, encoding: str | None, workspace: Workspace
    ) -> None:
        self._path, self._workspace = path, workspace
        self._library = Library(format, name)
        self._decoder = TextDecoder(name, encoding or self._declared_encoding(name))
        metadata = self._library.read(path, metadataonly=True)[1]
        self._stored_names = metadata.column_names
        schema = self._library.schema(metadata, self._decoder)
        super().__init__(schema, title_of(format.title, schema), format.name, metadata.number_rows)
        self.buffer_bytes += workspace.memory

    def _declared_encoding(self, name: str) -> str:
        metadata = self._library.read(self._path, metadataonly=True, encoding=None)[1]
        declared = metadata.file_encoding or "UTF-8"
        try:
            return codecs.lookup(_PYTHON_ENCODINGS.get(declared, declared)).name
        except LookupError:
            raise wrong_encoding(name, declared) from None

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        names = [self._stored_names[position] for position in positions]
        columns = [self.schema.columns[position] for position in positions]
        # A compressed file is unpacked from its start for each chunk, so chunks are large.
        step = max(1, self._workspace.memory // sum(map(_cell_bytes, columns)))
        done = 0
        while self._rows is None or done < self._rows:
            self._workspace.check()
            block = self._chunk(names, columns, done, step)
            if not block.rows:
                break
            done += block.rows
            yield block

    def _chunk(self, names: list[str], columns: list[Column], start: int, rows: int) -> Block:
        lists = self._library.read(self._path, usecols=names, row_offset=start, row_limit=rows)[0]
        arrays, tags = [], {}
        for place, (name, column) in enumerate(zip(names, columns, strict=True)):
            values = lists[name]
            if column.type == pa.string():
                arrays.append(self._strings(values))
                continue
            if str in set(map(type, values)):
                letters = [ord(value) if isinstance(value, str) else 0 for value in values]
                tags[place] = np.array(letters, np.uint8)
                values = [None if isinstance(value, str) else value for value in values]
            numbers = np.array(values, np.float64)
            arrays.append(array_of(numbers, ~np.isnan(numbers)))
        return Block(arrays, tags)

    def _strings(self, values: list[Any]) -> pa.Array:
        places = {value: place for place, value in enumerate(set(values))}
        distinct = self._decoder.array([(value or "").encode(UNDECODED) for value in places])
        return distinct.take(array_of(np.fromiter(map(places.get, values), np.int32, len(values))))


def _cell_bytes(column: Column) -> int:
    if column.storage_width is None:
        return _NUMBER_BYTES
    return _STRING_BYTES + _COPIES_OF_TEXT * column.storage_width
