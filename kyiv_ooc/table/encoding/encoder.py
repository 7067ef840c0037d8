"""Giving some columns' values their codes, in order of first appearance, in bounded memory."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.store.shard import Shard, ShardBuilder
from kyiv_ooc.system.files import FileRecord
from kyiv_ooc.system.memory import release_memory
from kyiv_ooc.system.threads import Workers
from kyiv_ooc.table.cells import Cells, bounds_of, padded
from kyiv_ooc.table.encoding.dictionary import (
    END,
    SUPPORT,
    Dictionary,
    Entries,
    Values,
    pieces_of,
)
from kyiv_ooc.table.encoding.shards import RowWriter, sorted_baskets
from kyiv_ooc.table.encoding.spill import Spill

MAX_COUNT = (1 << 31) - 64
"""The search numbers rows and items in 31 bits."""


class CodedBlock(NamedTuple):
    """A block coded by a dictionary of its own, which any thread can do."""

    entries: Entries
    """Its distinct values."""
    cells: np.ndarray
    """Each cell's entry, counting from 1."""
    lengths: np.ndarray | None


def code_block(cells: Cells, width: int) -> CodedBlock:
    dictionary = Dictionary(width, 0, keep_empty=True)
    found = dictionary.find(cells, np.arange(width, dtype=np.uint32))
    return CodedBlock(dictionary.contents(), found, cells.lengths)


class Encoder:
    """Turns each block's own codes into the table's.

    Rows go straight to their shards until the dictionary overflows, and from then on to a `Spill`.
    """

    def __init__(
        self,
        writer: RowWriter,
        memory: int,
        keep_empty: bool,
        observer: Observer,
        workers: Workers,
    ) -> None:
        self.writer = writer
        self._memory, self._keep_empty = memory, keep_empty
        self._observer, self._workers = observer, workers
        self.dictionary = self._new_dictionary()
        self._spill: Spill | None = None

    @property
    def has_spilled(self) -> bool:
        return self._spill is not None

    def add(self, block: CodedBlock) -> None:
        if self.dictionary.count and not self.dictionary.has_room(block.entries.cells):
            self._end_epoch()
        codes = self.dictionary.merge(block.entries).take(block.cells, mode="clip")
        lengths = block.lengths
        if lengths is not None:
            codes, lengths, repeats = sorted_baskets(codes, lengths)
            np.subtract.at(self.dictionary.entries[:, SUPPORT], repeats - 1, 1)
        if self._spill is None:
            self._workers.write(self.writer.add, codes, lengths)
        else:
            self._spill.add_rows(codes, lengths)

    def save(self, name: str) -> FileRecord:
        """Write the dictionary, which has not overflowed."""
        shard, dictionary = ShardBuilder(), self.dictionary
        for piece in pieces_of(np.diff(dictionary.entries[:, END], prepend=0)):
            cells, columns, supports = dictionary.contents(piece.start, piece.stop)
            shard.append("text", cells.text[: cells.ends[-1]])
            shard.append("length", cells.ends - cells.starts)
            shard.append("column", columns)
            shard.append("support", supports)
        return shard.write(self.writer.folder, name)

    def restore(self, file: FileRecord) -> bool:
        """Fill the dictionary from what `save` wrote. False if it does not fit."""
        with Shard(self.writer.folder, file) as shard:
            lengths = shard.read("length") if "length" in shard else np.empty(0, np.uint32)
            offset = 0
            for piece in pieces_of(lengths):
                bounds = bounds_of(lengths[piece])
                text = padded(shard.read("text", offset, offset := offset + int(bounds[-1])))
                cells = Cells(text, bounds[:-1], bounds[1:], len(bounds) - 1)
                if not self.dictionary.has_room(cells):
                    return False
                columns, supports = (
                    shard.read(name, piece.start, piece.stop) for name in ("column", "support")
                )
                self.dictionary.merge(Entries(cells, columns, supports))
        return True

    def finish(self, rows: int) -> tuple[np.ndarray, Iterable[Values]]:
        """Hand all `rows` to the writer. Returns each column's number of values, and the values."""
        self._workers.finish_writes()
        if self._spill is None:
            return self.dictionary.sizes, self.dictionary.values(self.dictionary.close())
        self._end_epoch()
        self._observer.progress(None, "matching distinct values on disk")
        release_memory()
        self._spill.merge()
        check_count(int(self._spill.sizes.sum()), "distinct values")
        for codes, lengths in self._spill.rows():
            self.writer.add(codes, lengths)
            self._observer.progress(self.writer.count / rows, "numbering distinct values")
        return self._spill.sizes, self._spill.values()

    def close(self) -> None:
        if self._spill is not None:
            self._spill.close()

    def _new_dictionary(self) -> Dictionary:
        return Dictionary(self.writer.width, self._memory, self._keep_empty)

    def _end_epoch(self) -> None:
        if self._spill is None:
            writer = self.writer
            self._spill = Spill(writer.folder, writer.width, self._memory, self._observer.check)
        self._spill.end_epoch(self.dictionary)
        self.dictionary = self._new_dictionary()


def check_count(count: int, what: str) -> None:
    if count > MAX_COUNT:
        raise InputError(
            f"The table has more than {MAX_COUNT:,} {what}, which is the limit. Split it, or "
            "leave identifier columns out with --exclude."
        )
