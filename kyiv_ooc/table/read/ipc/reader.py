"""One table from an Arrow file or stream, whose batches may be of any size."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa

from kyiv_ooc.errors import InputError
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.table.read.arrow import DAMAGE, ArrowReader, columns_of, not_supported, small_blocks
from kyiv_ooc.table.read.ipc.messages import SeveralStreamsError, is_file, messages_in
from kyiv_ooc.table.read.ipc.unpack import Unpacker
from kyiv_ooc.table.read.pandas_index import PandasIndex
from kyiv_ooc.table.read.reader import Workspace, unreadable
from kyiv_ooc.table.schema import Block, Schema

_BATCHES_HELD = 3
"""One is read while blocks of those before it are still on their way."""


class IpcReader(ArrowReader):
    def __init__(self, path: Path, name: str, workspace: Workspace, stack: ExitStack) -> None:
        self._stack = stack
        self._path, self._name, self._workspace = path, name, workspace
        try:
            with open(path, "rb") as file, pa.OSFile(str(path)) as source:
                self._is_file = is_file(file)
                self._batch_rows = [each.rows for each in messages_in(file) if each.is_batch]
                self._stored = self._open(source).schema
            self._index = PandasIndex(self._stored, sum(self._batch_rows))
        except SeveralStreamsError:
            raise InputError(
                f"{name} holds more than one Arrow stream. Save the table as one."
            ) from None
        except pa.ArrowNotImplementedError:
            raise not_supported(name) from None
        except DAMAGE:
            raise unreadable(name, "Arrow") from None
        schema = Schema(columns_of(self._index.fields), metadata=self._index.metadata)
        super().__init__(schema, "Arrow", "arrow", sum(self._batch_rows))
        self.notices += self._index.notices
        self.buffer_bytes += workspace.memory

    def _read(self, positions: Sequence[int]) -> Iterator[Block]:
        places = self._index.places
        # Rows are counted by a stored field, even if none is wanted.
        stored = sorted({at for at in positions if at < len(places)}) or [0]
        ranges = range(len(places), len(self.names))
        order = {position: place for place, position in enumerate([*stored, *ranges])}
        done = 0
        for block in self._blocks([places[at] for at in stored] if places else [0]):
            arrays = [*block.columns, *self._index.range_arrays(done, block.rows)]
            done += block.rows
            yield Block([arrays[order[position]] for position in positions])

    def _blocks(self, fields: list[int]) -> Iterator[Block]:
        largest, dictionaries, is_compressed = self._measure(fields)
        what = f"The list of categories in {self._name}"
        if _BATCHES_HELD * largest <= self._workspace.memory:
            self._workspace.require(dictionaries, what, "save its categories as plain strings")
            yield from self._whole_batches(fields)
            return
        needed = _BATCHES_HELD * dictionaries
        self._workspace.require(needed, what, "save its categories as plain strings")
        path = self._path
        if is_compressed:  # blocks may point into it, and Windows removes no file that is mapped
            path = self._stack.enter_context(scratch_folder(self._workspace.folder)) / "unpacked"
            Unpacker(self._path, self._stored, fields, self._workspace).write(path)
        for batch, rows in enumerate(self._batch_rows):
            start = 0
            while start < rows:
                block = self._mapped_block(path, batch, fields, start)
                start += block.rows
                yield block

    def _measure(self, fields: list[int]) -> tuple[int, int, bool]:
        """The bytes to read the largest batch and all dictionaries; whether any is compressed."""
        largest = all_dictionaries = 0
        dictionaries: dict[int, int] = {}
        is_compressed = False
        with open(self._path, "rb") as file:
            for message in messages_in(file):
                self._workspace.check()
                buffers = message.buffers_of(self._stored, fields)
                size = message.end - message.body + message.unpacked_bytes(buffers)
                is_compressed |= message.codec is not None
                if message.dictionary is None:
                    largest = max(largest, size)
                    continue
                # To extend or replace a dictionary, Arrow holds the old one and the new.
                old = dictionaries.get(message.dictionary, 0)
                dictionaries[message.dictionary] = old + size if message.is_delta else size
                all_dictionaries = max(all_dictionaries, old + sum(dictionaries.values()))
        return largest, all_dictionaries, is_compressed

    def _whole_batches(self, fields: list[int]) -> Iterator[Block]:
        with pa.OSFile(str(self._path)) as source:
            batches = reader = self._open(source, included_fields=fields)
            if self._is_file:
                batches = map(reader.get_batch, range(reader.num_record_batches))
            for batch in batches:
                batch.validate(full=True)  # offsets come straight from the file
                yield Block(batch.columns)

    def _mapped_block(self, path: Path, number: int, fields: list[int], start: int) -> Block:
        """A copy of some rows of one batch. Only a new mapping frees pages on every platform."""
        with pa.memory_map(str(path)) as source:
            if self._is_file:
                # Told to choose fields, the reader of files would copy them whole.
                batch = self._open(source).get_batch(number).select(fields)
            else:
                batch = next(islice(self._open(source, included_fields=fields), number, None))
        batch.validate()
        for array in batch.columns:
            if array.type.num_fields:  # a slice of lists is validated with all their values
                size, what = array.get_total_buffer_size(), f"A batch of lists in {self._name}"
                self._workspace.require(size, what, "save the table in smaller batches")
                array.validate(full=True)
        piece = batch.slice(start, next(small_blocks(Block(batch.slice(start).columns))).rows)
        piece.validate(full=True)
        return Block([pa.concat_arrays([array]) for array in piece.columns])

    def _open(self, source: pa.NativeFile, **options: Any) -> Any:
        open_reader = pa.ipc.open_file if self._is_file else pa.ipc.open_stream
        return open_reader(source, options=pa.ipc.IpcReadOptions(use_threads=False, **options))
