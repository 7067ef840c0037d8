"""Shards: immutable HDF5 files of one-dimensional arrays, chunked and compressed with Blosc2.

A shard is put together in memory and written in one piece, because HDF5 can crash on a full
disk. Callers therefore keep shards small (see `ShardBuilder.nbytes`).
"""

import io
import struct
from pathlib import Path
from typing import Any, Self

import blosc2
import h5py
import numpy as np

from kyiv_ooc.system.files import FileRecord, verify, write_file

FORMAT_NAME = "kyiv-ooc"
_SHARD_VERSION = 1
CHUNK_BYTES = 1 << 18

_BLOSC2_FILTER = 32026
_LEVEL = 1
_MOST_SHUFFLED_BYTES = 255
_FILTERS = {"text": blosc2.Filter.NOFILTER, "tag": blosc2.Filter.SHUFFLE}
"""Any other array is bit-shuffled: each bit of each column goes into a run of its own. Most of
those runs are nearly all zeros, and the rest is noise, so LZ4 is quick on both."""
_FRAME_HEADER = struct.Struct(">11xi24xq")
"""The length of the header and that of the chunks, as Blosc2's frame format places them."""

blosc2.set_releasegil(True)


def narrowest(largest: int) -> np.dtype:
    """The smallest unsigned type for numbers up to `largest`."""
    return np.min_scalar_type(max(0, largest))


class _Column:
    """One array under construction: its compressed chunks, and the values not yet in one."""

    def __init__(self, dtype: np.dtype, chunk_bytes: int, row_length: int, name: str) -> None:
        self.dtype, row_bytes = dtype, row_length * dtype.itemsize
        self._options = {
            "codec": blosc2.Codec.LZ4,
            "clevel": _LEVEL,
            "typesize": row_bytes if row_bytes <= _MOST_SHUFFLED_BYTES else dtype.itemsize,
            "filters": [_FILTERS.get(name, blosc2.Filter.BITSHUFFLE)],
            "filters_meta": [0],
            "nthreads": 1,
        }
        self.chunk = max(1, chunk_bytes // dtype.itemsize)
        self.length = self.compressed_bytes = 0
        self.frames: list[bytes] = []
        self.tail = bytearray()

    def append(self, values: np.ndarray) -> None:
        while len(values):
            room = self.chunk - self.length % self.chunk
            piece, values = np.ascontiguousarray(values[:room], self.dtype), values[room:]
            self.tail += piece.data
            self.length += len(piece)
            if len(piece) == room:
                self.frames += self.last_frame()
                self.compressed_bytes += len(self.frames[-1])
                self.tail = bytearray()

    def last_frame(self) -> list[bytes]:
        """The tail, if any. hdf5plugin misreads a short chunk without an error, so it is padded."""
        padded = self.tail.ljust(min(self.chunk, self.length) * self.dtype.itemsize, b"\0")
        return [_compress(np.frombuffer(padded, self.dtype), self._options)] if self.tail else []

    def store(self, file: h5py.File, name: str) -> None:
        if not self.length:
            file.create_dataset(name, (0,), self.dtype)
            return
        chunk = min(self.chunk, self.length)
        self.frames += self.last_frame()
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


def _compress(values: np.ndarray, options: dict[str, Any]) -> bytes:
    """A Blosc2 frame of exactly one chunk, which is what the HDF5 filter expects."""
    frame = blosc2.SChunk(chunksize=values.nbytes, cparams=options, dparams={"nthreads": 1})
    frame.insert_chunk(0, blosc2.compress2(values, **options))
    return frame.to_cframe()


def _decompress(frame: bytes, into: np.ndarray) -> None:
    """Unpack a frame's one chunk, which follows its header. Blosc2 would take as long again to
    open the frame. A chunk of zeros is only noted in the frame's index, and takes no bytes."""
    start, size = _FRAME_HEADER.unpack_from(frame)
    if size:
        blosc2.decompress2(memoryview(frame)[start : start + size], dst=into, nthreads=1)
    else:
        into[:] = 0


class ShardBuilder:
    """Collects arrays piece by piece, compressing as it goes, then writes them as one shard."""

    def __init__(self, chunk_bytes: int = CHUNK_BYTES, row_length: int = 1) -> None:
        """`row_length` says that the arrays hold rows of so many numbers."""
        self._chunk_bytes, self._row_length = chunk_bytes, row_length
        self._columns: dict[str, _Column] = {}

    def append(self, name: str, values: np.ndarray, dtype: np.dtype | None = None) -> None:
        """Extend the array `name`. Its first piece sets its type, unless `dtype` does.

        `values` may be reused afterwards.
        """
        if name not in self._columns:
            dtype = dtype or values.dtype
            self._columns[name] = _Column(dtype, self._chunk_bytes, self._row_length, name)
        self._columns[name].append(values)

    def copy(self, source: "Shard", name: str) -> None:
        """Append a whole array of another shard, if it has one of that name."""
        for start in range(0, source.length(name) if name in source else 0, CHUNK_BYTES):
            self.append(name, source.read(name, start, start + CHUNK_BYTES))

    @property
    def nbytes(self) -> int:
        """The memory held now. Writing needs as much again for a moment."""
        return sum(each.compressed_bytes + len(each.tail) for each in self._columns.values())

    def written_size(self) -> int:
        """About how large the arrays would be on disk, without writing them."""
        columns = self._columns.values()
        return sum(each.compressed_bytes + sum(map(len, each.last_frame())) for each in columns)

    def write(self, folder: Path, name: str) -> FileRecord:
        """Write the shard durably. The builder is spent afterwards."""
        image = io.BytesIO()
        with h5py.File(image, "w") as file:
            file.attrs["format"] = np.bytes_(FORMAT_NAME)
            file.attrs["version"] = _SHARD_VERSION
            for array, column in self._columns.items():
                column.store(file, array)
        self._columns.clear()
        return write_file(folder, name, image.getvalue())  # shares the bytes: no copy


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

    def dtype(self, name: str) -> np.dtype:
        return self._array(name)[3]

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
            frame = dataset.read_direct_chunk((offset,))[1]
            _decompress(frame, values[offset - first : offset - first + chunk])
        return values[start - first : stop - first]

    def _array(self, name: str) -> tuple[Any, int, int, np.dtype]:
        if name not in self._arrays:
            dataset = self._file[name]
            chunk = dataset.chunks[0] if dataset.chunks else 1
            self._arrays[name] = (dataset.id, len(dataset), chunk, dataset.dtype)
        return self._arrays[name]
