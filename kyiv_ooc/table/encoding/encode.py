"""From any source to the encoded table, in one pass and in bounded memory."""

import contextlib
import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.options.reading import ReadOptions, is_path
from kyiv_ooc.system.resources import release_memory
from kyiv_ooc.table import kernels
from kyiv_ooc.table.cells import MAX_COUNT, PIECES, Cells, Reader, Workspace, bounds_of
from kyiv_ooc.table.columns import key_positions
from kyiv_ooc.table.encoding.dictionary import Dictionary, Values
from kyiv_ooc.table.encoding.inspection import Inspector, skipped_cells_notice
from kyiv_ooc.table.encoding.shards import (
    TableWriter,
    TransactionWriter,
    ValueWriter,
    sorted_baskets,
)
from kyiv_ooc.table.encoding.spill import Spill
from kyiv_ooc.table.encoding.values import read_items
from kyiv_ooc.table.read.read_ahead import ReadAhead
from kyiv_ooc.table.read.sources import file_stamp, open_source, source_digest
from kyiv_ooc.table.recoding.recoder import Recoder

__all__ = ["encode", "source_digest"]

_FIXED_BYTES = 100 << 20
"""Loading the kernels, and the blocks and shards on their way through."""
_READ_AHEAD_FROM_BYTES = 200 << 20
_MAX_READER_BYTES = 256 << 20
_MIN_DICTIONARY_BYTES = 32 << 20
_MAX_DICTIONARY_BYTES = 160 << 20
"""A larger one is no faster, since it misses the processor's caches, and is slow to put away."""


def encode(
    source: Any,
    options: ReadOptions,
    folder: Path,
    memory: int,
    observer: Observer,
    threads: int = 1,
) -> dict[str, Any]:
    """Write the source's key columns to the empty `folder`, and describe what was written.

    Resident memory rises by at most `memory` bytes. docs/input.md lists the description's keys.
    """
    ahead = ReadAhead(observer.check)
    stamp = file_stamp(source)
    with contextlib.ExitStack() as stack:
        buffers = min(memory // 6, _MAX_READER_BYTES)
        workspace = Workspace(folder, buffers, ahead.check, memory // PIECES)
        reader = stack.enter_context(open_source(source, options, workspace))
        keys = [] if reader.transactions else key_positions(reader.names, options)
        names = [reader.names[position] for position in keys]
        recoder = Recoder(reader.schema, keys, options, workspace)
        share = _dictionary_bytes(memory - reader.buffer_bytes - recoder.buffer_bytes)
        encoder = _Encoder(folder, names, options, share, observer, stack)
        blocks = (items.cells for items in recoder.recoded(read_items(reader, keys, options)))
        # A caller's own iterator may be tied to its thread.
        if threads > 1 and is_path(source) and memory >= _READ_AHEAD_FROM_BYTES:
            blocks = ahead.over(blocks)
        for cells in stack.enter_context(contextlib.closing(blocks)):
            observer.check()
            encoder.add(cells)
            observer.progress(reader.fraction, f"{encoder.rows:,} rows")
        if not encoder.rows:
            raise _no_rows(reader)
        description = encoder.finish()
    raw_digest = source_digest(source, observer.check)  # last, so that bad input is refused at once
    return description | {
        "source_digest": raw_digest if file_stamp(source) == stamp else None,
        "read_as": reader.describe(),
        "notices": reader.notices + description["notices"],
        "source": reader.details() | {"columns": reader.names, "key_positions": keys},
    }


def _no_rows(reader: Reader) -> InputError:
    advice = ", or add --no-header if its one row is data" if reader.details().get("header") else ""
    return InputError(f"The table has no rows of data. Give one with at least one row{advice}.")


def _dictionary_bytes(memory: int) -> int:
    return min(max((memory - _FIXED_BYTES) * 3 // 4, _MIN_DICTIONARY_BYTES), _MAX_DICTIONARY_BYTES)


class _Encoder:
    """Turns cells into codes. Rows go straight to their shards unless the dictionary overflows."""

    def __init__(
        self,
        folder: Path,
        names: list[str],
        options: ReadOptions,
        memory: int,
        observer: Observer,
        stack: contextlib.ExitStack,
    ) -> None:
        self.rows = 0
        self._folder, self._names, self._memory = folder, names, memory
        self._observer, self._stack = observer, stack
        self._columns = np.arange(max(1, len(names)), dtype=np.uint32)
        self._keep_empty = options.missing == "value" and bool(names)
        self._dictionary = self._new_dictionary()
        self._writer: Any = TableWriter(folder, len(names)) if names else TransactionWriter(folder)
        self._spill: Spill | None = None
        self._missing = 0

    def add(self, cells: Cells) -> None:
        self.rows += cells.rows
        _check_count(self.rows, "rows")
        if self._dictionary.count and not self._dictionary.has_room(cells):
            self._end_epoch()
        self._missing += int(np.count_nonzero(cells.starts == cells.ends))
        codes, lengths = self._dictionary.add(cells, self._columns), cells.lengths
        if lengths is not None:
            codes, lengths, repeats = sorted_baskets(codes, lengths)
            np.subtract.at(self._dictionary.entries[:, kernels.SUPPORT], repeats - 1, 1)
        if self._spill is None:
            self._writer.add(codes, lengths)
        else:
            self._spill.add_rows(codes, lengths)

    def finish(self) -> dict[str, Any]:
        sizes, pieces = self._final_values()
        _check_count(int(sizes.sum()), "distinct values")
        rows, values = self._writer, ValueWriter(self._folder)
        rows_digest = rows.finish()
        inspector = Inspector(self._names, sizes)
        for piece in pieces:
            self._observer.check()
            values.add(piece)
            inspector.see(piece)
        content = json.dumps([self._names, self.rows, sizes.tolist(), rows_digest, values.finish()])
        skipped = self._missing and not self._keep_empty and self._names
        return {
            "rows": self.rows,
            "columns": self._names,
            "transactions": not self._names,
            "items": values.count,
            "cells": rows.cells,
            "widest": rows.widest,
            "column_start": bounds_of(sizes, np.int64).tolist(),
            "files": [list(record) for record in rows.files + values.files],
            "row_starts": rows.starts,
            "item_starts": values.starts,
            "digest": hashlib.sha256(content.encode()).hexdigest(),
            "missing_cells": self._missing,
            "notices": inspector.notices() + [skipped_cells_notice(self._missing)] * bool(skipped),
        }

    def _final_values(self) -> tuple[np.ndarray, Iterable[Values]]:
        if self._spill is None:
            return self._dictionary.sizes, self._dictionary.values(self._dictionary.close())
        self._end_epoch()
        self._observer.progress(None, "matching distinct values on disk")
        release_memory()
        self._spill.merge()
        for codes, lengths in self._spill.rows():
            self._writer.add(codes, lengths)
            self._observer.progress(self._writer.count / self.rows, "numbering distinct values")
        return self._spill.sizes, self._spill.values()

    def _new_dictionary(self) -> Dictionary:
        return Dictionary(len(self._columns), self._memory, self._keep_empty)

    def _end_epoch(self) -> None:
        if self._spill is None:
            self._spill = Spill(
                self._folder, len(self._columns), self._memory, self._observer.check
            )
            self._stack.callback(self._spill.close)
        self._spill.end_epoch(self._dictionary)
        self._dictionary = self._new_dictionary()


def _check_count(count: int, what: str) -> None:
    if count > MAX_COUNT:
        raise InputError(
            f"The table has more than {MAX_COUNT:,} {what}, which is the limit. Split it, or "
            "leave identifier columns out with --exclude."
        )
