"""The headers of a Parquet column's pages, which Arrow does not show.

They are structs in Thrift's compact protocol. Damaged ones raise ValueError.
"""

import filecmp
import hashlib
import io
import math
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.reader import Workspace, unreadable
from kyiv_ooc.formats.typed import (
    DAMAGE,
    ArrowReader,
    PandasIndex,
    batch_rows,
    columns_of,
    not_supported,
)
from kyiv_ooc.system.files import nameless_file, read_at, writing_to
from kyiv_ooc.table.arrays import repeated, string_sizes
from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.schema import Block, Schema
from kyiv_ooc.table.texts import as_text, without_dictionary
from kyiv_ooc.tuning import tuning
from kyiv_ooc.wording import counted

_DICTIONARY_PAGE = 2
_KIND, _UNPACKED, _PACKED, _DATA, _DATA_V2 = 1, 2, 3, 5, 8
"""Fields of a page's header."""
_VALUES, _ENCODING, _ENCODING_V2 = 1, 2, 4
"""Fields of the struct that describes a page of data."""
_DICTIONARY_ENCODINGS = (2, 8)
_PREFIX_ENCODING = 7

_TRUE, _FALSE, _BINARY, _STRUCT = 1, 2, 8, 12
_INTEGERS = (4, 5, 6)
_MAX_DEPTH = 8


class Page(NamedTuple):
    packed: int
    unpacked: int
    is_dictionary: bool
    values: int
    """None of a dictionary's are counted."""
    encoding: int | None

    @property
    def uses_dictionary(self) -> bool:
        return self.encoding in _DICTIONARY_ENCODINGS

    @property
    def shares_prefixes(self) -> bool:
        """Whether each string repeats the start of the one before it."""
        return self.encoding == _PREFIX_ENCODING


def pages_of(file: BinaryIO, chunk: Any) -> Iterator[Page]:
    """The pages of one column of one row group."""
    starts = (chunk.dictionary_page_offset or 0, chunk.data_page_offset)
    file.seek(min((start for start in starts if start > 0), default=0))
    values = 0
    while values < chunk.num_values:
        try:
            page = _page(_struct(file, 0))
        except (LookupError, TypeError, AttributeError):
            raise ValueError("not a page") from None
        file.seek(page.packed, io.SEEK_CUR)
        values += page.values
        yield page


def _page(header: dict[int, Any]) -> Page:
    data = header.get(_DATA) or header.get(_DATA_V2) or {}
    encoding = data.get(_ENCODING if _DATA in header else _ENCODING_V2)
    packed, unpacked, values = header[_PACKED], header[_UNPACKED], data.get(_VALUES, 0)
    if not all(0 <= count < 2**31 for count in (packed, unpacked, values)):
        raise ValueError("not a size")
    return Page(packed, unpacked, header[_KIND] == _DICTIONARY_PAGE, values, encoding)


def _struct(file: BinaryIO, depth: int) -> dict[int, Any]:
    """The integers and structs in a struct, by the number of their field."""
    fields: dict[int, Any] = {}
    number = 0
    while head := file.read(1)[0]:
        step, kind = divmod(head, 16)
        number = number + step if step else _signed(file)
        if kind in _INTEGERS:
            fields[number] = _signed(file)
        elif kind == _STRUCT and depth < _MAX_DEPTH:
            fields[number] = _struct(file, depth + 1)
        elif kind == _BINARY:
            file.seek(_unsigned(file) % 2**31, io.SEEK_CUR)
        elif kind not in (_TRUE, _FALSE):
            raise ValueError("a type that no page's header has")
    return fields


def _signed(file: BinaryIO) -> int:
    half, is_negative = divmod(_unsigned(file), 2)
    return -half - 1 if is_negative else half


def _unsigned(file: BinaryIO) -> int:
    number = 0
    for shift in range(0, 70, 7):
        byte = file.read(1)[0]
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            return number
    raise ValueError("not an integer")


# The memory that reading a Parquet column takes, known before any of it is unpacked.
#
# A page is unpacked whole. Most writers keep pages near a megabyte, but some make one of a whole
# column, and the footer does not say which. A value may also be far larger once read than in its
# page, if a dictionary or the value before it holds its text.

USUAL_BYTES = 3 << 20
"""For an ordinary column: a page, packed and unpacked, and a dictionary."""
_VALUE_BYTES = 8
"""A number, or a string's offset."""


class ChunkMemory:
    """For one column of one row group of `rows` rows."""

    def __init__(self, file: BinaryIO, chunk: Any, rows: int) -> None:
        pages = list(pages_of(file, chunk))
        self._values_per_row = chunk.num_values / rows
        dictionary = sum(page.unpacked for page in pages if page.is_dictionary)
        has_strings = chunk.physical_type.endswith("BYTE_ARRAY")
        self.longest_entry = dictionary if has_strings else 0
        """No string in the dictionary is longer. Whoever has looked may lower this."""
        self._longest_prefix = max((p.unpacked for p in pages if p.shares_prefixes), default=0)
        data = [page for page in pages if page.values]
        text = [page.unpacked if has_strings and not page.uses_dictionary else 0 for page in data]
        self._value_bounds = bounds_of(np.array([page.values for page in data]), np.int64)
        self._text_bounds = bounds_of(np.array(text), np.int64)
        largest = max((page.packed + page.unpacked for page in pages), default=0)
        self.held = largest + 2 * dictionary + self._text_in(2)
        """The bytes that it takes to read the column, however few rows at a time."""

    def batch_bytes(self, rows: int) -> int:
        """The most that a batch of this many rows adds to `held`."""
        values = math.ceil(rows * self._values_per_row)
        written_out = max(0, self._text_in(values) - self._text_in(2))
        repeated = max(self.longest_entry, self._longest_prefix)
        return written_out + values * (_VALUE_BYTES + repeated)

    def _text_in(self, values: int) -> int:
        """The most text in the pages that a run of this many values touches."""
        # At worst the run starts with a page's last value.
        stops = np.searchsorted(self._value_bounds, self._value_bounds[1:] - 1 + values)
        touched = self._text_bounds[stops.clip(max=len(self._text_bounds) - 1)]
        return int((touched - self._text_bounds[:-1]).max(initial=0))


# Reading some columns of one Parquet file within the memory given.

Batches = Iterator[pa.RecordBatch]

_COLUMN_BYTES = 1 << 16
"""The buffer through which each column is read."""
_SMALL_DICTIONARY_BYTES = 256
_SPARK = b"org.apache.spark.sql.parquet.row.metadata"


class ParquetFile:
    """A field is a column of the table. Its leaves are the Parquet columns that hold it."""

    def __init__(self, path: Path, name: str, workspace: Workspace) -> None:
        self._path, self._name, self._workspace = path, name, workspace
        self._metadata = pq.read_metadata(path)
        self._file = self._open()
        self.schema: pa.Schema = self._file.schema_arrow
        self.rows: int = self._metadata.num_rows

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def read(self, fields: Sequence[int]) -> Iterator[tuple[int, list[pa.Array]]]:
        """A number of rows, and their values in these fields, which ascend."""
        step = batch_rows(max(1, len(fields)))
        if not fields:
            yield from ((min(step, self.rows - start), []) for start in range(0, self.rows, step))
            return
        bounds = bounds_of(np.array([_count_leaves(field.type) for field in self.schema])).tolist()
        leaves = [range(bounds[field], bounds[field + 1]) for field in fields]
        for group in range(self._metadata.num_row_groups):
            if self._metadata.row_group(group).num_rows:
                batches = self._read_group(group, fields, leaves)
                yield from ((len(arrays[0]), arrays) for arrays in _joined(batches, step))

    def _open(self, **arguments: Any) -> pq.ParquetFile:
        # Spark's timestamps are microseconds. As nanoseconds, the year 9999 would wrap around.
        unit = "us" if _SPARK in (self._metadata.metadata or {}) else None
        return pq.ParquetFile(
            self._path,
            metadata=self._metadata,
            buffer_size=_COLUMN_BYTES,
            pre_buffer=False,
            page_checksum_verification=True,
            coerce_int96_timestamp_unit=unit,
            **arguments,
        )

    def _read_group(
        self, group: int, fields: Sequence[int], leaves: list[range]
    ) -> Iterator[list[pa.Array]]:
        chunks = self._measure(group, leaves)
        held = [sum(chunks[leaf].held for leaf in run) for run in leaves]
        self._workspace.require(
            max(held), f"A Parquet page of {self._name}", "save the table in smaller row groups"
        )
        for field, run in zip(fields, leaves, strict=True):
            if chunks[run[0]].longest_entry > _SMALL_DICTIONARY_BYTES:
                self._measure_dictionary(group, self.schema.field(field), run[0], chunks[run[0]])
        rows = batch_rows(len(leaves))
        while (
            rows > 1
            and sum(c.batch_bytes(rows) for c in chunks.values()) > 2 * tuning().typed_block_bytes
        ):
            rows //= 2
        bands = _bands(leaves, held, self._workspace.memory)
        streams = [_batches(self._file, group, band, rows) for band in bands]
        with ExitStack() as stack:
            if len(streams) > 1:
                streams = self._staged(streams, stack)
            for parts in zip(*streams, strict=True):
                self._workspace.check()
                yield [array for part in parts for array in part.columns]

    def _measure(self, group: int, leaves: list[range]) -> dict[int, ChunkMemory]:
        # A batch of no rows unpacks nothing, but raises on damaged metadata, where
        # `metadata.column` aborts.
        for band in _bands(leaves, [USUAL_BYTES] * len(leaves), self._workspace.memory):
            next(_batches(self._file, group, band, 0), None)
        metadata = self._metadata.row_group(group)
        with open(self._path, "rb") as file:
            return {
                leaf: ChunkMemory(file, metadata.column(leaf), metadata.num_rows)
                for run in leaves
                for leaf in run
            }

    def _measure_dictionary(
        self, group: int, field: pa.Field, leaf: int, chunk: ChunkMemory
    ) -> None:
        if pa.types.is_dictionary(field.type):
            chunk.longest_entry = 0  # its strings are not written out
        elif (width := self._file.schema.column(leaf).length) > 0:
            chunk.longest_entry = width
        elif not field.type.num_fields:
            with self._open(read_dictionary=[leaf]) as file:
                first = next(_batches(file, group, [leaf], 1)).column(0)
            if pa.types.is_dictionary(first.type) and len(first.dictionary):
                chunk.longest_entry = int(string_sizes(first.dictionary).max())

    def _staged(self, streams: list[Batches], stack: ExitStack) -> list[Batches]:
        """Unpack one band of columns after another to disk, when all at once would not fit."""
        file = stack.enter_context(nameless_file(self._workspace.folder))
        places: list[list[tuple[int, int]]] = [[] for _ in streams]
        for stream, spans in zip(streams, places, strict=True):
            for batch in stream:
                self._workspace.check()
                with writing_to(self._workspace.folder):
                    spans.append((file.tell(), file.write(_serialized(batch))))
                    file.flush()

        def read_back(spans: list[tuple[int, int]]) -> Batches:
            for offset, size in spans:
                yield pa.ipc.open_stream(read_at(file, size, offset)).read_next_batch()

        return [read_back(spans) for spans in places]


def _count_leaves(kind: pa.DataType) -> int:
    kind = getattr(kind, "storage_type", kind)
    return sum(_count_leaves(kind.field(at).type) for at in range(kind.num_fields)) or 1


def _bands(leaves: list[range], costs: list[int], memory: int) -> list[list[int]]:
    """The leaves in groups that can each be read at once."""
    bands: list[list[int]] = [[]]
    held = 0
    for run, decoding in zip(leaves, costs, strict=True):
        cost = decoding + min(decoding, _COLUMN_BYTES) + _COLUMN_BYTES // 4
        if held and held + cost > memory:
            bands.append([])
            held = 0
        bands[-1] += run
        held += cost
    return bands


def _batches(file: pq.ParquetFile, group: int, leaves: list[int], rows: int) -> Batches:
    # By position, because a name may be repeated or may look like the path to a nested field.
    yield from file.reader.iter_batches(rows, [group], column_indices=leaves, use_threads=False)


def _joined(batches: Iterable[list[pa.Array]], rows: int) -> Iterator[list[pa.Array]]:
    """Batches are short where a value might be long. Joins those that turn out to be small."""
    waiting: list[list[pa.Array]] = []
    size = 0
    for batch in batches:
        added = sum(array.get_total_buffer_size() for array in batch)
        if waiting and (
            size + added > tuning().typed_block_bytes or len(waiting) * len(waiting[0][0]) >= rows
        ):
            yield _concatenated(waiting)
            waiting, size = [], 0
        waiting.append(batch)
        size += added
        if size > tuning().typed_block_bytes:  # lest it be held while the next is read
            yield waiting.pop()
            size = 0
    if waiting:
        yield _concatenated(waiting)


def _concatenated(batches: list[list[pa.Array]]) -> list[pa.Array]:
    if len(batches) == 1:
        return batches[0]
    return [pa.concat_arrays(arrays) for arrays in zip(*batches, strict=True)]


def _serialized(batch: pa.RecordBatch) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return sink.getvalue()


# The files of a folder that is one Parquet table, and the columns that their paths hold.

_VERSIONED_TABLES = {
    "a Delta": ("_delta_log",),
    "a Hudi": (".hoodie", ".hoodie_partition_metadata*"),
    "an Iceberg": ("metadata/*.metadata.json*",),
    "a Paimon": ("snapshot/snapshot-*",),
}
"""The formats that keep superseded files beside the current ones, and what marks each."""
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_FOOTER_BYTES = 1 << 12


def files_in(folder: Path) -> list[Path]:
    """In the order of their names, with part-2 before part-10."""
    files: list[Path] = []
    seen: dict[Path, Path] = {}
    examined: set[Path] = set()
    for parent, folders, names in os.walk(folder, followlinks=True, onerror=_refuse_folder):
        # Writers keep their markers and checksums under such names.
        folders[:] = [name for name in folders if name[0] not in "._" or "=" in name]
        found = [Path(parent, name) for name in names if name[0] not in "._"]
        for path in [Path(parent), *found]:
            real = path.resolve()
            if seen.setdefault(real, path) != path:
                raise InputError(
                    f"{path} and {seen[real]} are one and the same through a link, so their rows "
                    "would count twice. Move the link away."
                )
            _refuse_versioned({real, *real.parents} - examined, folder)
            examined |= {real, *real.parents}
        files += found
    if not files:
        raise InputError(f"{folder} is a folder with no Parquet files. Name the table's own file.")
    return sorted(files, key=lambda path: re.sub(r"\d+", _widened, path.as_posix()))


def partition_of(file: Path, folder: Path) -> dict[str, str | None]:
    """The value of each column that a subfolder named key=value adds."""
    parts = [part.partition("=") for part in file.relative_to(folder).parts[:-1]]
    return {
        unquote(key): None if value == _NO_VALUE else unquote(value)
        for key, equals, value in parts
        if equals
    }


def copies_notices(files: list[Path], folder: Path, check: Callable[[], None]) -> list[str]:
    """A notice if two files of one partition have the same bytes."""
    firsts: dict[tuple[str, bytes], Path] = {}
    for file in files:
        check()
        with open(file, "rb") as content:
            content.seek(max(0, file.stat().st_size - _FOOTER_BYTES))
            key = (str(partition_of(file, folder)), hashlib.sha256(content.read()).digest())
        first = firsts.setdefault(key, file)
        if first != file and filecmp.cmp(first, file, shallow=False):
            names = " and ".join(path.relative_to(folder).as_posix() for path in (first, file))
            return [
                f"The files {names} are identical, so their rows count twice and none of them can "
                "be unique. If one is a copy, move it away."
            ]
    return []


def _refuse_versioned(places: set[Path], given: Path) -> None:
    for place in sorted(filter(os.path.isdir, places)):
        for kind, marks in _VERSIONED_TABLES.items():
            if any(any(place.glob(mark)) for mark in marks):
                raise InputError(
                    f"{given} cannot be read as a folder of Parquet files: {place} is {kind} "
                    "table, which keeps superseded and deleted rows in its files. Export its "
                    "current version as Parquet to another folder."
                )


def _widened(number: re.Match[str]) -> str:
    return number[0].zfill(20)


def _refuse_folder(error: OSError) -> None:
    raise InputError(f"{error.filename} cannot be read: {error.strerror}. Check its permissions.")


# One type for a column whose type differs from file to file of a folder.
#
# 1.5 and 1.50 must be one value, as must one instant in two time zones, while one second and one
# millisecond must not.


def common_field(fields: Sequence[pa.Field]) -> pa.Field:
    """The first field, with a type that holds them all. Where no other does, that is text."""
    first = fields[0].with_nullable(any(field.nullable for field in fields))
    kinds = [field.type for field in fields]
    if all(kind == first.type for kind in kinds):
        return first
    kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
    if any(map(pa.types.is_decimal, kinds)) and any(map(pa.types.is_floating, kinds)):
        return first.with_type(pa.string())  # a float would round the decimals
    zones = [kind.tz for kind in kinds if _has_zone(kind)]
    kinds = [pa.timestamp(kind.unit, zones[0]) if _has_zone(kind) else kind for kind in kinds]
    schemas = [pa.schema([first.with_nullable(True).with_type(kind)]) for kind in kinds]
    try:
        return first.with_type(pa.unify_schemas(schemas, promote_options="permissive")[0].type)
    except pa.ArrowException:
        return first.with_type(pa.string())


def converted(array: pa.Array, kind: pa.DataType, name: str) -> pa.Array:
    """Part of the column `name` in its common type."""
    if array.type == kind:
        return array
    array = without_dictionary(array)
    if kind == pa.string():
        text = as_text(array, name)
        is_decimal = pa.types.is_decimal(array.type)
        return pc.replace_substring_regex(text, r"(\.\d*[1-9])0+$", r"\1") if is_decimal else text
    try:
        return array.cast(kind)
    except pa.ArrowException:
        raise InputError(
            f"Column {listed([name])} changes its type from one file to another, and no type holds "
            "all its values exactly. Save the files with one type, or leave the column out."
        ) from None


def _has_zone(kind: pa.DataType) -> bool:
    return pa.types.is_timestamp(kind) and kind.tz is not None


# One table from a Parquet file, or from a folder of them.

Key = tuple[str, int]
"""A column's name, and how many columns before it have that name too."""


class ParquetReader(ArrowReader):
    def __init__(self, path: Path, name: str, workspace: Workspace) -> None:
        self._path, self._name, self._workspace = path, name, workspace
        self._files = files_in(path) if path.is_dir() else [path]
        variants: dict[Key, list[pa.Field]] = {}
        notices: list[str] = []
        rows, filled, metadata = 0, [], None
        for path_of_part in self._files:
            workspace.check()
            with self._open(path_of_part) as file:
                part = _Part(file, partition_of(path_of_part, path))
            if variants and part.fields.keys() != variants.keys():
                raise InputError(
                    f"{path_of_part} has other columns than {self._files[0]}. The files in a "
                    "folder must be parts of one table: move the others away."
                )
            for key, field in part.fields.items():
                if field not in variants.setdefault(key, []):
                    variants[key].append(field)
            rows += file.rows
            filled += [path_of_part] if file.rows else []
            notices = notices or part.index.notices
            metadata = metadata or part.index.metadata
        self._keys = list(variants)
        schema = Schema(columns_of(list(map(common_field, variants.values()))), metadata=metadata)
        label = f"a folder of {counted(len(self._files), 'Parquet file')}"
        super().__init__(schema, label if path.is_dir() else "Parquet", "parquet", rows)
        self.notices += notices + copies_notices(filled, path, workspace.check)
        self.buffer_bytes += workspace.memory

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        keys = [self._keys[position] for position in positions]
        columns = [self.schema.columns[position] for position in positions]
        for path in self._files:
            with self._open(path) as file:
                for arrays in _Part(file, partition_of(path, self._path)).read(keys):
                    pairs = zip(arrays, columns, strict=True)
                    yield Block([converted(array, each.type, each.name) for array, each in pairs])

    def _open(self, path: Path) -> ParquetFile:
        try:
            return ParquetFile(path, self._name, self._workspace)
        except pa.ArrowNotImplementedError:
            raise not_supported(self._name) from None
        except DAMAGE:
            if path == self._path:
                raise unreadable(self._name, "Parquet") from None
            raise InputError(
                f"{self._name} is a folder, so its files are read as parts of one Parquet table, "
                f"but {path} is damaged or not Parquet. Mend or move it, or name the table's file."
            ) from None


class _Part:
    """The columns of one file: those that it stores, its pandas index, and those in its path."""

    def __init__(self, file: ParquetFile, partition: dict[str, str | None]) -> None:
        self._file = file
        self.index = PandasIndex(file.schema, file.rows)
        fields = self.index.fields
        names = {field.name for field in fields}
        self._partition = {name: value for name, value in partition.items() if name not in names}
        self.fields: dict[Key, pa.Field] = {}
        before: Counter[str] = Counter()
        for field in fields + [pa.field(name, pa.string()) for name in self._partition]:
            self.fields[field.name, before[field.name]] = field
            before[field.name] += 1

    def read(self, keys: list[Key]) -> Iterator[list[pa.Array]]:
        wanted = set(keys)
        places = zip(self.fields, self.index.places, strict=False)
        stored = {key: place for key, place in places if key in wanted}
        others = list(self.fields)[len(self.index.places) :]
        done = 0
        for rows, arrays in self._file.read(list(stored.values())):
            arrays = arrays + self.index.range_arrays(done, rows)
            arrays += [repeated(value, rows) for value in self._partition.values()]
            by_key = dict(zip([*stored, *others], arrays, strict=True))
            yield [by_key[key] for key in keys]
            done += rows


def write_parquet(schema: pa.Schema, batches: Iterable[pa.RecordBatch], out: BinaryIO) -> None:
    """In version 2 of the pages, fastparquet fails on booleans and categories that have blanks."""
    with pq.ParquetWriter(out, schema, compression="zstd", data_page_version="1.0") as writer:
        for batch in batches:
            writer.write_batch(batch)
