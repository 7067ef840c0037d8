"""One table from a Parquet file, or from a folder of them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.table.arrays import repeated
from kyiv_ooc.table.read.arrow import DAMAGE, ArrowReader, columns_of, not_supported
from kyiv_ooc.table.read.pandas_index import PandasIndex
from kyiv_ooc.table.read.parquet.file import ParquetFile
from kyiv_ooc.table.read.parquet.folders import copies_notices, files_in, partition_of
from kyiv_ooc.table.read.parquet.part_types import common_field, converted
from kyiv_ooc.table.read.reader import Workspace, unreadable
from kyiv_ooc.table.schema import Block, Schema
from kyiv_ooc.wording import counted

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
