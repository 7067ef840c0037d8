"""Reading a Parquet file or a folder of them within the budget, and writing a Parquet file."""

import filecmp
import hashlib
import io
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.arrow import ArrowReader, PandasIndex, columns_of, explaining
from kyiv_ooc.formats.sources import Workspace, grouped, read_varint, unreadable
from kyiv_ooc.system.spool import Spool
from kyiv_ooc.table.arrays import repeated, string_sizes
from kyiv_ooc.table.cells import bounds_of
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.schema import Block, Schema, batch_rows
from kyiv_ooc.table.texts import as_text, without_dictionary
from kyiv_ooc.tuning import tuning
from kyiv_ooc.wording import counted

Key = tuple[str, int]
"""A column's name, and how many columns before it have that name too."""

_COLUMN_BYTES = 1 << 16
"""The buffer through which each column is read."""
_USUAL_BYTES = 3 << 20
"""What reading an ordinary column holds: a page, packed and unpacked, and a dictionary."""
_VALUE_BYTES = 8
_SMALL_DICTIONARY_BYTES = 256
_SPARK = b"org.apache.spark.sql.parquet.row.metadata"
_VERSIONED_TABLES = {
    "a Delta": ("_delta_log",),
    "a Hudi": (".hoodie", ".hoodie_partition_metadata*"),
    "an Iceberg": ("metadata/*.metadata.json*",),
    "a Paimon": ("snapshot/snapshot-*",),
}
"""The formats that keep superseded files beside the current ones, and what marks each."""
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_FOOTER_BYTES = 1 << 12
_SUBFOLDERS = (
    "The names of the subfolders are read as {}, since they may stand for a column's values. If "
    "they mean nothing, leave them out with --exclude or --drop."
)


def write_parquet(schema: pa.Schema, batches: Iterable[pa.RecordBatch], out: BinaryIO) -> None:
    """In version 2 of the pages, fastparquet fails on booleans and categories that have blanks."""
    with pq.ParquetWriter(out, schema, compression="zstd", data_page_version="1.0") as writer:
        for batch in batches:
            writer.write_batch(batch)


class ParquetReader(ArrowReader):
    """One table from a file, or from all the files in a folder and its subfolders."""

    def __init__(self, path: Path, name: str, workspace: Workspace) -> None:
        self._path, self._name, self._workspace = path, name, workspace
        files = files_in(path) if path.is_dir() else [path]
        self._depth = max(len(_plain_folders(file, path)) for file in files)
        variants: dict[Key, list[pa.Field]] = {}
        notices: list[str] = []
        rows, metadata, self._files = 0, None, []
        for file in files:
            workspace.check()
            part = self._open(file)
            if variants and part.fields.keys() != variants.keys():
                raise InputError(
                    f"{file} has other columns than {files[0]}. The files in a folder must be "
                    "parts of one table: move the others away."
                )
            for key, field in part.fields.items():
                if field not in variants.setdefault(key, []):
                    variants[key].append(field)
            rows += part.rows
            self._files += [file] if part.rows else []
            notices = notices or part.index.notices
            metadata = metadata or part.index.metadata
        self._keys = list(variants)
        schema = Schema(columns_of(list(map(_common_field, variants.values()))), metadata=metadata)
        label = f"a folder of {counted(len(files), 'Parquet file')}"
        super().__init__(schema, label if path.is_dir() else "Parquet", "parquet", rows)
        self.notices += notices + _copies_notices(self._files, path, workspace.check)
        if self._depth:
            self.notices.append(_SUBFOLDERS.format(listed(self.names[-self._depth :])))
        self.buffer_bytes += workspace.memory

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        keys = [self._keys[position] for position in positions]
        columns = [self.schema.columns[position] for position in positions]
        for file in self._files:
            for arrays in self._open(file).read(keys):
                pairs = zip(arrays, columns, strict=True)
                yield Block([_converted(array, each.type, each.name) for array, each in pairs])

    def _open(self, file: Path) -> "_File":
        def damaged() -> InputError:
            if file == self._path:
                return unreadable(self._name, "Parquet")
            return InputError(
                f"{self._name} is a folder, so its files are read as parts of one Parquet table, "
                f"but {file} is damaged or not Parquet. Mend or move it, or name the table's file."
            )

        with explaining(self._name, damaged):
            return _File(file, self._path, self._depth, self._name, self._workspace)


class _File:
    """The columns of one file: those that it stores, its pandas index, and those in its path.

    A stored column is held in one or more of Parquet's own columns, which are called leaves here.
    """

    def __init__(self, path: Path, root: Path, depth: int, name: str, workspace: Workspace) -> None:
        """`root` is the table's folder, and `depth` the most `_plain_folders` above any file."""
        self._path, self._name, self._workspace = path, name, workspace
        self._metadata = pq.read_metadata(path)
        self._groups = list(map(self._metadata.row_group, range(self._metadata.num_row_groups)))
        # Some writers leave the footer's own count at 0.
        self.rows = self._metadata.num_rows or sum(group.num_rows for group in self._groups)
        with self._open() as file:
            self._schema: pa.Schema = file.schema_arrow
        self.index = PandasIndex(self._schema, self.rows)
        fields = self.index.fields
        names = {field.name for field in fields}
        in_path = [pair for pair in _partition_of(path, root).items() if pair[0] not in names]
        folders = [*_plain_folders(path, root), *[None] * depth][:depth]
        in_path += [("folder" + f"_{at}" * (at > 1), each) for at, each in enumerate(folders, 1)]
        self._path_values = [value for _, value in in_path]
        self.fields: dict[Key, pa.Field] = {}
        before: Counter[str] = Counter()
        for field in fields + [pa.field(key, pa.string()) for key, _ in in_path]:
            self.fields[field.name, before[field.name]] = field
            before[field.name] += 1

    def read(self, keys: list[Key]) -> Iterator[list[pa.Array]]:
        wanted, done = set(keys), 0
        places = zip(self.fields, self.index.places, strict=False)
        stored = {key: place for key, place in places if key in wanted}
        order = [*stored, *list(self.fields)[len(self.index.places) :]]
        for rows, arrays in self._stored(list(stored.values())):
            arrays = arrays + self.index.range_arrays(done, rows)
            arrays += [repeated(value, rows) for value in self._path_values]
            by_key = dict(zip(order, arrays, strict=True))
            yield [by_key[key] for key in keys]
            done += rows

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

    def _stored(self, places: list[int]) -> Iterator[tuple[int, list[pa.Array]]]:
        """A number of rows, and their values in the stored columns at these ascending places."""
        step = batch_rows(max(1, len(places)))
        if not places:
            yield from ((min(step, self.rows - start), []) for start in range(0, self.rows, step))
            return
        bounds = bounds_of(np.array(list(map(_count_leaves, self._schema.types)))).tolist()
        leaves = {place: range(bounds[place], bounds[place + 1]) for place in places}

        def share(arrays: list[pa.Array]) -> float:
            size = sum(array.get_total_buffer_size() for array in arrays)
            return 2 * max(size / tuning().typed_block_bytes, len(arrays[0]) / step)

        with self._open() as file:
            for number in (at for at, group in enumerate(self._groups) if group.num_rows):
                # Batches are short where a value might be long. Join those that turn out small.
                for some in grouped(self._read_group(file, number, leaves), share):
                    columns = zip(*some, strict=True)
                    arrays = list(map(pa.concat_arrays, columns)) if some[1:] else some[0]
                    yield len(arrays[0]), arrays

    def _read_group(
        self, file: pq.ParquetFile, group: int, leaves: dict[int, range]
    ) -> Iterator[list[pa.Array]]:
        """Columns that do not fit in memory together are unpacked to disk, some at a time."""
        runs, per_row, held = list(leaves.values()), 0.0, []
        # A batch of no rows unpacks nothing, but raises on damaged metadata, where the call
        # `metadata.column` would abort the process.
        for some in self._fitting_together(runs, [_USUAL_BYTES] * len(runs)):
            next(self._batches(file, group, some, 0), None)
        with open(self._path, "rb") as raw:
            for place, run in leaves.items():
                costs = [self._cost(raw, group, place, leaf) for leaf in run]
                held.append(self._required(sum(cost[0] for cost in costs)))
                per_row += sum(cost[1] for cost in costs)
        rows = max(1, min(batch_rows(len(runs)), int(2 * tuning().typed_block_bytes / per_row)))
        sets = [self._batches(file, group, s, rows) for s in self._fitting_together(runs, held)]
        if len(sets) == 1:
            yield from sets[0]
            return
        with Spool(self._workspace.folder, chain(*sets)) as spool:
            count = len(spool) // len(sets)
            for first in range(count):
                yield [array for at in range(first, len(spool), count) for array in spool[at]]

    def _batches(self, file: Any, group: int, leaves: list[int], rows: int) -> Iterator[list[Any]]:
        # By position, because a name may be repeated or may look like the path to a nested field.
        for batch in file.reader.iter_batches(rows, [group], leaves, use_threads=False):
            self._workspace.check()
            yield batch.columns

    def _fitting_together(self, runs: list[range], held: list[int]) -> list[list[int]]:
        """The leaves of some columns, in sets that can each be read at once."""
        sets: list[list[int]] = []
        total = 0
        for run, size in zip(runs, held, strict=True):
            total += (cost := size + min(size, _COLUMN_BYTES) + _COLUMN_BYTES // 4)
            if not sets or total > self._workspace.memory:
                sets, total = [*sets, []], cost
            sets[-1] += run
        return sets

    def _cost(self, raw: BinaryIO, group: int, place: int, leaf: int) -> tuple[int, float]:
        """The bytes that reading a leaf holds, and those that each row of a batch may add.

        A page is unpacked whole, and a string that a dictionary holds once is repeated.
        """
        chunk, kind = self._groups[group].column(leaf), self._schema.types[place]
        pages = list(_pages(raw, chunk))
        dictionary = sum(size for _, size, values in pages if not values)
        held = 2 * dictionary + max((packed + size for packed, size, _ in pages), default=0)
        data, longest = [(size, values) for _, size, values in pages if values], 0.0
        if data and chunk.physical_type.endswith("BYTE_ARRAY"):
            # The strings of two pages may be written out at once.
            held = self._required(held + sum(size for size, _ in sorted(data)[-2:]))
            repeats = "DELTA_BYTE_ARRAY" in chunk.encodings  # each may repeat the one before
            longest = max(size / (1 if repeats else values) for size, values in data)
            if not pa.types.is_dictionary(kind):
                looks = dictionary > _SMALL_DICTIONARY_BYTES and not kind.num_fields
                longest = max(longest, (looks and self._longest_entry(group, leaf)) or dictionary)
        values_per_row = max(1, chunk.num_values / self._groups[group].num_rows)
        return held, (_VALUE_BYTES + longest) * values_per_row

    def _required(self, size: int) -> int:
        what = f"A Parquet page of {self._name}"
        self._workspace.require(size, what, "save the table in smaller row groups")
        return size

    def _longest_entry(self, group: int, leaf: int) -> int:
        """The bytes of the longest string in a leaf's dictionary, or 0 if that cannot be told."""
        if (width := self._metadata.schema.column(leaf).length) > 0:
            return width
        with self._open(read_dictionary=[leaf]) as file:
            ((first,),) = islice(self._batches(file, group, [leaf], 1), 1)
        is_known = pa.types.is_dictionary(first.type) and len(first.dictionary)
        return int(string_sizes(first.dictionary).max()) if is_known else 0


def _count_leaves(kind: pa.DataType) -> int:
    kind = getattr(kind, "storage_type", kind)
    return sum(_count_leaves(kind.field(at).type) for at in range(kind.num_fields)) or 1


def _pages(file: BinaryIO, chunk: Any) -> Iterator[tuple[int, int, int]]:
    """For each page of a leaf, its packed and unpacked bytes, and its values (0 in a dictionary).

    The footer has only their sums. That cannot tell a long column of ordinary pages, which fits any
    budget, from the single page that some writers make of a whole column.
    """
    starts = (chunk.dictionary_page_offset or 0, chunk.data_page_offset)
    file.seek(min((start for start in starts if start > 0), default=0))
    values = 0
    while values < chunk.num_values:
        try:
            header = _thrift_struct(file)  # the fields are numbered as in parquet.thrift
            page = (header[3], header[2], (header.get(5) or header.get(8) or {1: 0})[1])
            if not all(0 <= count < 2**31 for count in page):
                raise ValueError("not a size")
        except (LookupError, TypeError, RecursionError):
            raise ValueError("not a page") from None
        file.seek(page[0], io.SEEK_CUR)
        values += page[2]
        yield page


def _thrift_struct(file: BinaryIO) -> dict[int, Any]:
    """The integers and structs in a struct of Thrift's compact protocol, by field number."""
    fields: dict[int, Any] = {}
    number = 0
    while head := file.read(1)[0]:
        step, kind = divmod(head, 16)
        number = number + step if step else read_varint(file) // 2
        if kind in (4, 5, 6):  # integers, with the sign in the lowest bit
            fields[number] = read_varint(file) // 2
        elif kind == 8:  # bytes
            file.seek(read_varint(file) % 2**31, io.SEEK_CUR)
        elif kind == 12:
            fields[number] = _thrift_struct(file)
        elif kind not in (1, 2):  # true and false
            raise ValueError("a type that no page's header has")
    return fields


def files_in(folder: Path) -> list[Path]:
    """The files of a table, in the order of their names, with part-2 before part-10."""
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
    return sorted(files, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), path.as_posix()))


def _partition_of(file: Path, folder: Path) -> dict[str, str | None]:
    """The value of each column that a subfolder named key=value adds."""
    parts = [part.partition("=") for part in file.relative_to(folder).parts[:-1]]
    return {
        unquote(key): None if value == _NO_VALUE else unquote(value)
        for key, equals, value in parts
        if equals
    }


def _plain_folders(file: Path, folder: Path) -> list[str]:
    """The subfolders above a file that name a value alone, as in north/part-0.parquet."""
    return [unquote(part) for part in file.relative_to(folder).parts[:-1] if "=" not in part]


def _copies_notices(files: list[Path], folder: Path, check: Callable[[], None]) -> list[str]:
    """A notice if two files of one partition have the same bytes."""
    firsts: dict[tuple[str, bytes], Path] = {}
    for file in files:
        check()
        with open(file, "rb") as content:
            content.seek(max(0, file.stat().st_size - _FOOTER_BYTES))
            key = (str(_partition_of(file, folder)), hashlib.sha256(content.read()).digest())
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


def _refuse_folder(error: OSError) -> None:
    raise InputError(f"{error.filename} cannot be read: {error.strerror}. Check its permissions.")


def _common_field(fields: Sequence[pa.Field]) -> pa.Field:
    """One field for a column whose type differs from file to file. At worst it is text.

    1.5 and 1.50 must be one value, as must one instant in two time zones, while one second and
    one millisecond must not.
    """
    first = fields[0].with_nullable(any(field.nullable for field in fields))
    kinds = [field.type for field in fields]
    if all(kind == first.type for kind in kinds):
        return first
    kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
    if any(map(pa.types.is_decimal, kinds)) and any(map(pa.types.is_floating, kinds)):
        return first.with_type(pa.string())  # a float would round the decimals
    zones = [kind.tz for kind in kinds if getattr(kind, "tz", None)]
    kinds = [pa.timestamp(k.unit, zones[0]) if getattr(k, "tz", None) else k for k in kinds]
    schemas = [pa.schema([first.with_nullable(True).with_type(kind)]) for kind in kinds]
    try:
        return first.with_type(pa.unify_schemas(schemas, promote_options="permissive")[0].type)
    except pa.ArrowException:
        return first.with_type(pa.string())


def _converted(array: pa.Array, kind: pa.DataType, name: str) -> pa.Array:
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
