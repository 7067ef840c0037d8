"""Shards: immutable HDF5 files of one-dimensional arrays, chunked and compressed with Blosc2.

A shard is put together in memory and written in one piece, because HDF5 can crash on a full
disk. Callers therefore keep shards small (see `ShardBuilder.nbytes`).
"""

import io
from pathlib import Path
from typing import Any, Self

import blosc2
import h5py
import numpy as np

from kyiv_ooc.store.durable import FileRecord, verify, write_file

FORMAT_NAME = "kyiv-ooc"
FORMAT_VERSION = 1
CHUNK_BYTES = 1 << 18

_BLOSC2_FILTER = 32026
_LEVEL = 1

blosc2.set_releasegil(True)


class _Column:
    """One array under construction: its compressed chunks and the values not yet in one."""

    def __init__(self, dtype: np.dtype, chunk_bytes: int) -> None:
        self.dtype = dtype
        self.chunk = max(1, chunk_bytes // dtype.itemsize)
        self.length = 0
        self.frames: list[bytes] = []
        self.tail = np.empty(0, dtype)

    def append(self, values: np.ndarray) -> None:
        self.length += len(values)
        if len(self.tail):
            room = self.chunk - len(self.tail)
            self.tail, values = np.concatenate([self.tail, values[:room]]), values[room:]
            if len(self.tail) < self.chunk:
                return
            self.frames.append(_compress(self.tail))
        whole = len(values) - len(values) % self.chunk
        self.frames += [
            _compress(values[at : at + self.chunk]) for at in range(0, whole, self.chunk)
        ]
        self.tail = values[whole:].copy()

    def store(self, file: h5py.File, name: str) -> None:
        if not self.length:
            file.create_dataset(name, (0,), self.dtype)
            return
        # hdf5plugin misreads a short chunk without an error, so the last one is padded.
        chunk = min(self.chunk, self.length)
        if len(self.tail):
            padding = np.zeros(chunk - len(self.tail), self.dtype)
            self.frames.append(_compress(np.concatenate([self.tail, padding])))
        width = self.dtype.itemsize
        dataset = file.create_dataset(
            name,
            (self.length,),
            self.dtype,
            chunks=(chunk,),
            compression=_BLOSC2_FILTER,
            compression_opts=(1, 0, width, chunk * width, _LEVEL, 1, blosc2.Codec.LZ4.value),
            allow_unknown_filter=True,
        )
        for index, frame in enumerate(self.frames):
            dataset.id.write_direct_chunk((index * chunk,), frame)
            self.frames[index] = b""


def _compress(values: np.ndarray) -> bytes:
    """A Blosc2 frame of exactly one chunk, which is what the HDF5 filter expects."""
    options = {
        "codec": blosc2.Codec.LZ4,
        "clevel": _LEVEL,
        "typesize": values.itemsize,
        "nthreads": 1,
    }
    frame = blosc2.SChunk(chunksize=values.nbytes, cparams=options, dparams={"nthreads": 1})
    frame.insert_chunk(0, blosc2.compress2(values, **options))
    return frame.to_cframe()


class ShardBuilder:
    """Collects arrays piece by piece, compressing as it goes, then writes them as one shard."""

    def __init__(self, chunk_bytes: int = CHUNK_BYTES) -> None:
        self._chunk_bytes = chunk_bytes
        self._columns: dict[str, _Column] = {}

    def append(self, name: str, values: np.ndarray) -> None:
        """Extend the array `name`; its first piece sets its type. `values` may be reused after."""
        if name not in self._columns:
            self._columns[name] = _Column(values.dtype, self._chunk_bytes)
        column = self._columns[name]
        column.append(np.ascontiguousarray(values, column.dtype))

    @property
    def nbytes(self) -> int:
        """The memory held now. Writing needs as much again for a moment."""
        return sum(sum(map(len, c.frames)) + c.tail.nbytes for c in self._columns.values())

    def written_size(self) -> int:
        """About how large the arrays would be on disk, without writing them."""
        tails = (
            len(_compress(c.tail)) - c.tail.nbytes for c in self._columns.values() if len(c.tail)
        )
        return self.nbytes + sum(tails)

    def write(self, folder: Path, name: str) -> FileRecord:
        """Write the shard durably. The builder is spent afterwards."""
        image = io.BytesIO()
        with h5py.File(image, "w") as file:
            file.attrs["format"] = np.bytes_(FORMAT_NAME)
            file.attrs["version"] = FORMAT_VERSION
            for array, column in self._columns.items():
                column.store(file, array)
        self._columns.clear()
        return write_file(folder, name, image.getbuffer())


class Shard:
    """A shard opened for reading, after its checksum has been verified."""

    def __init__(self, folder: Path, record: FileRecord, verified: bool = False) -> None:
        if not verified:  # HDF5 trusts what it parses, so it must never see a damaged file
            verify(folder, record)
        self._file = h5py.File(folder / record.name, "r", locking=False, rdcc_nbytes=0)
        self._arrays: dict[str, tuple[Any, int, int, np.dtype]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._arrays.clear()
        self._file.close()

    def __contains__(self, name: str) -> bool:
        return name in self._file

    def length(self, name: str) -> int:
        return self._array(name)[1]

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Part of an array. Only the chunks that it touches are decompressed."""
        dataset, length, chunk, dtype = self._array(name)
        stop = length if stop is None else min(stop, length)
        if start >= stop:
            return np.empty(0, dtype)
        first = start - start % chunk
        offsets = range(first, stop, chunk)
        values = np.empty(len(offsets) * chunk, dtype)
        for offset in offsets:
            packed = dataset.read_direct_chunk((offset,))[1]  # older blosc2 only borrows it
            frame = blosc2.schunk_from_cframe(packed)
            place = values[offset - first : offset - first + chunk]
            blosc2.decompress2(frame.get_chunk(0), dst=place, nthreads=1)
        return values[start - first : stop - first]

    def _array(self, name: str) -> tuple[Any, int, int, np.dtype]:
        if name not in self._arrays:
            dataset = self._file[name]
            chunk = dataset.chunks[0] if dataset.chunks else 1
            self._arrays[name] = (dataset.id, len(dataset), chunk, dataset.dtype)
        return self._arrays[name]
