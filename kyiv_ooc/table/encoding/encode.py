"""From any source to the encoded table, in one pass and in bounded memory.

    reader ─ values ─ recoder ─ each block's own codes ─ the table's codes ─ shards

All threads parse text, make items and code blocks. The job's own thread reads the source and keeps
the table's dictionary, and one more writes the shards.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.formats.digest import SourceDigest
from kyiv_ooc.formats.reader import Reader, Workspace
from kyiv_ooc.formats.sources import open_source
from kyiv_ooc.formats.text.reader import TextFileReader
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.store.journal import READING_CHECKPOINT
from kyiv_ooc.store.table_description import TableDescription
from kyiv_ooc.system import budget
from kyiv_ooc.system.threads import Workers
from kyiv_ooc.table.columns import choose_columns, without_dropped
from kyiv_ooc.table.encoding.builder import TableBuilder
from kyiv_ooc.table.encoding.checkpoint import Checkpoints, StaleCheckpointError
from kyiv_ooc.table.encoding.values import ItemCells, read_items
from kyiv_ooc.table.recoding.recoder import Recoder


def encode(
    source: Any,
    options: ReadOptions,
    folder: Path,
    memory: int,
    observer: Observer,
    threads: int = 1,
    resumable: bool = False,
) -> TableDescription:
    """Write the source's key columns to the empty `folder`, and describe what was written.

    Resident memory rises by at most `memory` bytes. If it is `resumable`, the reading of a plain
    text file leaves checkpoints in the folder, and carries on from one that is there.
    """
    digest = SourceDigest(source, observer.check)
    with open_reading(source, options, folder, memory, observer, threads) as reading:
        checkpoints = reading.checkpoints(digest) if resumable else None
        if (folder / READING_CHECKPOINT).exists():
            if checkpoints is None:
                raise StaleCheckpointError
            checkpoints.restore(observer.check)
            observer.notice(f"Reading carries on after row {reading.builder.rows:,}.")
        for _ in reading.add_blocks(reading.items()):
            observer.progress(reading.reader.fraction, f"{reading.builder.rows:,} rows")
            if checkpoints:
                checkpoints.save_if_due()
        table = reading.finish()
    return replace(table, source_digest=digest.up_to())  # last, so bad input is refused at once


class Reading:
    """The steps between an opened source and the encoded table."""

    def __init__(
        self,
        reader: Reader,
        options: ReadOptions,
        workspace: Workspace,
        memory: int,
        observer: Observer,
    ) -> None:
        options = without_dropped(options, reader.names)
        columns = choose_columns(reader.names, options, reader.transactions)
        self.reader = reader
        self.recoder = Recoder(reader.schema, columns.positions, options, workspace)
        self._options, self._positions, self._workspace = options, columns.positions, workspace
        left = memory - reader.buffer_bytes - self.recoder.buffer_bytes
        for_dictionaries = budget.dictionary_share(left, workspace.workers.threads)
        self.builder = TableBuilder(
            reader, columns, options, workspace._replace(memory=for_dictionaries), observer
        )

    def checkpoints(self, digest: SourceDigest) -> Checkpoints | None:
        """None for a source that cannot seek, and for recoding, which learns from every row."""
        reader = self.reader
        if not isinstance(reader, TextFileReader) or not reader.can_seek or self.recoder.active:
            return None
        return Checkpoints(self._workspace.folder, reader, self.builder, self._options, digest)

    def items(self) -> Iterator[ItemCells]:
        return read_items(self.reader, self._positions, self._options, self._workspace.workers)

    def add_blocks(self, blocks: Iterator[ItemCells]) -> Iterator[None]:
        """Recode and encode the blocks, one at each step."""
        recoded = self.recoder.recoded(blocks)
        workers = self._workspace.workers
        for block in workers.map(self.builder.prepare, recoded, lambda each: len(each.cells.text)):
            self._workspace.check()
            self.builder.add(block)
            yield

    def finish(self) -> TableDescription:
        if not self.builder.rows:
            has_header = self.reader.details().get("header")
            advice = ", or add --no-header if its one row is data" if has_header else ""
            raise InputError(
                f"The table has no rows of data. Give one with at least one row{advice}."
            )
        table = self.builder.finish()
        table.notices.extend(self.recoder.notices)
        return table


@contextlib.contextmanager
def open_reading(
    source: Any, options: ReadOptions, folder: Path, memory: int, observer: Observer, threads: int
) -> Iterator[Reading]:
    shares = budget.reading_shares(memory)
    workers = Workers(budget.reading_threads(memory, threads))
    workspace = Workspace(folder, shares.buffers, observer.check, shares.largest_piece, workers)
    # The threads stop before the source closes, since their blocks may point into it.
    with open_source(source, options, workspace) as reader, workers:
        reading = Reading(reader, options, workspace, memory, observer)
        with contextlib.closing(reading.builder):
            yield reading
