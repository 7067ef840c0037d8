"""Record batches of itemsets as a Parquet file, one row group each.

pyarrow's writer visits every cell, nulls and constants included, and by itself takes longer than
export may. These batches are all but encoded already: a column is wholly null or has no nulls,
and text comes as a dictionary and indices.
"""

from collections.abc import Iterable
from itertools import chain
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa

from kyiv_ooc.compiling.jit import inlined, lean_kernel
from kyiv_ooc.results.destination import write_all
from kyiv_ooc.results.export.escaping import Texts
from kyiv_ooc.results.export.thrift import Long, Struct, struct, varint

# The enumerations of parquet.thrift.
_INT32, _BYTE_ARRAY = 1, 6
_REQUIRED, _OPTIONAL, _REPEATED = 0, 1, 2
_UTF8, _LIST, _UINT_32 = 0, 3, 13
_PLAIN, _RLE, _RLE_DICTIONARY = 0, 3, 8
_UNCOMPRESSED, _SNAPPY = 0, 1
_DATA_PAGE, _DICTIONARY_PAGE = 0, 2

_MAGIC = b"PAR1"
_RUN = 32
"""Indices are encoded this many at a time: a whole number of 32-bit words at any width."""


class _Chunk(NamedTuple):
    """One column of one row group: a data page, after a dictionary page if it has entries."""

    physical_type: int
    length: int
    data: list[Any]
    entries: int = 0
    dictionary: Any = None
    codec: int = _SNAPPY
    statistics: Struct | None = None


def write_parquet(batches: Iterable[pa.RecordBatch], schema: pa.Schema, out: BinaryIO) -> None:
    """The columns are those of `itemset_schema`. A stream that is cut short gets no footer."""
    file, groups, total = _File(out), [], 0
    paths = [[name.encode()] for name in schema.names]
    paths[2] += [b"list", b"element"]
    for batch in batches:
        size, count, rows, *texts = batch.columns
        chunks = [_integers(size), _integers(count), _lists(rows)]
        start = file.uncompressed
        columns = [
            file.write_chunk(path, chunk)
            for path, chunk in zip(paths, chain(chunks, map(_texts, texts)), strict=True)
        ]
        extent = Long(file.uncompressed - start)
        groups.append(struct(columns=(1, columns), size=(2, extent), rows=(3, Long(len(batch)))))
        total += len(batch)
    footer = struct(
        version=(1, 1),
        schema=(2, _schema_elements(schema.names)),
        num_rows=(3, Long(total)),
        row_groups=(4, groups),
        created_by=(6, b"kyiv-ooc"),
        column_orders=(7, [struct(type_defined=(1, struct()))] * len(paths)),
    )
    write_all(out, footer + len(footer).to_bytes(4, "little") + _MAGIC)


def _schema_elements(names: list[str]) -> list[Struct]:
    def element(name: str, repetition: int | None, **given: int) -> Struct:
        return struct(
            type=(1, given.get("type")),
            repetition_type=(3, repetition),
            name=(4, name.encode()),
            num_children=(5, given.get("children")),
            converted_type=(6, given.get("meaning")),
        )

    size, count, rows, *texts = names
    return [
        element("schema", None, children=len(names)),
        element(size, _REQUIRED, type=_INT32),
        element(count, _REQUIRED, type=_INT32, meaning=_UINT_32),
        element(rows, _REQUIRED, children=1, meaning=_LIST),
        element("list", _REPEATED, children=1),
        element("element", _REQUIRED, type=_INT32, meaning=_UINT_32),
        *(element(name, _OPTIONAL, type=_BYTE_ARRAY, meaning=_UTF8) for name in texts),
    ]


def _integers(array: pa.Array) -> _Chunk:
    numbers = _numbers(array)
    low, high = numbers.min().tobytes(), numbers.max().tobytes()
    statistics = struct(null_count=(3, Long(0)), max_value=(5, high), min_value=(6, low))
    if low == high:
        return _Chunk(_INT32, len(array), _indices(numbers, 1), 1, low, statistics=statistics)
    return _Chunk(_INT32, len(array), [numbers], statistics=statistics)


def _lists(array: pa.Array) -> _Chunk:
    """No list is empty. Row numbers are all but random, so compressing them would not pay."""
    numbers = _numbers(array.values)
    if len(numbers) == len(array):
        repetition = _run(0, len(numbers))
    else:
        continues = np.ones(len(numbers), np.bool_)
        continues[_numbers(array.offsets)[:-1]] = False
        bits = np.packbits(continues, bitorder="little")
        repetition = varint(len(bits) << 1 | 1) + bits.tobytes()
    data = [_levels(repetition), _levels(_run(1, len(numbers))), numbers]
    return _Chunk(_INT32, len(numbers), data, codec=_UNCOMPRESSED)


def _texts(array: pa.Array) -> _Chunk:
    count = len(array)
    if array.null_count:
        return _Chunk(_BYTE_ARRAY, count, [_levels(_run(0, count))], codec=_UNCOMPRESSED)
    offsets, text = Texts.from_arrow(array.dictionary)
    entries, indices = len(offsets) - 1, _numbers(array.indices)
    plain = np.empty(len(text) + 4 * entries, np.uint8)
    _prefix_lengths(offsets, np.require(text, requirements=["W"]), plain)
    present = _levels(_run(1, count))
    if entries == count and np.all(indices[1:] > indices[:-1]):  # identifiers
        return _Chunk(_BYTE_ARRAY, count, [present, plain])
    codec = _SNAPPY if len(plain) > count else _UNCOMPRESSED  # packed indices hardly shrink
    return _Chunk(_BYTE_ARRAY, count, [present, *_indices(indices, entries)], entries, plain, codec)


def _indices(indices: np.ndarray, entries: int) -> list[Any]:
    """A bit width, then runs. With a single entry the indices are not even read."""
    if entries == 1:
        return [b"\x01", _run(0, len(indices))]
    width = (entries - 1).bit_length()
    runs = np.empty((len(indices) // _RUN + 1) * (1 + _RUN * width // 8), np.uint8)
    return [bytes([width]), runs[: _pack(np.require(indices, requirements=["W"]), width, runs)]]


def _run(bit: int, count: int) -> bytes:
    return varint(count << 1) + bytes([bit])


def _levels(runs: bytes) -> bytes:
    return len(runs).to_bytes(4, "little") + runs


def _numbers(array: pa.Array) -> np.ndarray:
    return np.frombuffer(array.buffers()[1], np.uint32, len(array), 4 * array.offset)


class _File:
    def __init__(self, out: BinaryIO) -> None:
        write_all(out, _MAGIC)
        self._out, self._position = out, len(_MAGIC)
        self.uncompressed = 0

    def write_chunk(self, path: list[bytes], chunk: _Chunk) -> Struct:
        """Returns the chunk's entry for the footer."""
        start, before = self._position, self.uncompressed
        if chunk.entries:
            header = struct(num_values=(1, chunk.entries), encoding=(2, _PLAIN))
            self._write_page(_DICTIONARY_PAGE, (7, header), [chunk.dictionary], chunk.codec)
        data_start = self._position
        header = struct(
            num_values=(1, chunk.length),
            encoding=(2, _RLE_DICTIONARY if chunk.entries else _PLAIN),
            definition_level_encoding=(3, _RLE),
            repetition_level_encoding=(4, _RLE),
        )
        self._write_page(_DATA_PAGE, (5, header), chunk.data, chunk.codec)
        description = struct(
            type=(1, chunk.physical_type),
            encodings=(2, [_PLAIN, _RLE, _RLE_DICTIONARY] if chunk.entries else [_PLAIN, _RLE]),
            path_in_schema=(3, path),
            codec=(4, chunk.codec),
            num_values=(5, Long(chunk.length)),
            total_uncompressed_size=(6, Long(self.uncompressed - before)),
            total_compressed_size=(7, Long(self._position - start)),
            data_page_offset=(9, Long(data_start)),
            dictionary_page_offset=(11, Long(start) if chunk.entries else None),
            statistics=(12, chunk.statistics),
        )
        return struct(file_offset=(2, Long(0)), meta_data=(3, description))

    def _write_page(self, kind: int, details: tuple[int, Struct], parts: list, codec: int) -> None:
        content = b"".join(parts)
        stored = pa.compress(content, "snappy", asbytes=True) if codec == _SNAPPY else content
        header = struct(
            type=(1, kind),
            uncompressed_page_size=(2, len(content)),
            compressed_page_size=(3, len(stored)),
            details=details,
        )
        write_all(self._out, header)
        write_all(self._out, stored)
        self._position += len(header) + len(stored)
        self.uncompressed += len(header) + len(content)


@lean_kernel
def _pack(indices: np.ndarray, width: int, runs: np.ndarray) -> int:
    """Parquet's hybrid of repeated and bit-packed runs. Returns the number of bytes."""
    at = 0
    for start in range(0, len(indices), _RUN):
        some = indices[start : start + _RUN]
        differences = 0
        for place in range(len(some)):
            differences |= some[place] ^ some[0]
        if not differences:
            runs[at] = len(some) << 1
            at = _put_bytes(runs, at + 1, np.int64(some[0]), (width + 7) // 8)
            continue
        runs[at] = _RUN // 8 << 1 | 1
        at += 1
        word, bits = np.int64(0), 0
        for place in range(_RUN):
            if place < len(some):  # a reader ignores the padding after the last index
                word |= np.int64(some[place]) << bits
            bits += width
            if bits >= 32:
                at = _put_bytes(runs, at, word, 4)
                word, bits = word >> 32, bits - 32
    return at


@inlined
def _put_bytes(out: np.ndarray, at: int, number: Any, length: int) -> int:
    for byte in range(length):
        out[np.uint64(at + byte)] = number >> 8 * byte & 0xFF
    return at + length


@lean_kernel
def _prefix_lengths(offsets: np.ndarray, text: np.ndarray, plain: np.ndarray) -> None:
    """Parquet's plain encoding: each string after its length in four bytes."""
    for index in range(len(offsets) - 1):
        start, stop = offsets[index], offsets[index + 1]
        _put_bytes(plain, start + 4 * index, stop - start, 4)
        for at in range(start, stop):
            plain[np.uint64(at + 4 * index + 4)] = text[np.uint64(at)]
