"""From any source to the encoded table, in one pass and in bounded memory.

    reader ─ values ─ recoder ─ each block's own codes ─ the table's codes ─ shards

All threads parse text, make items and code blocks. The job's own thread reads the source and keeps
the table's dictionary, and one more writes the shards. `encode`, at the end, is the entry point.
"""

import contextlib
import hashlib
import json
import math
import re
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc import __version__
from kyiv_ooc.errors import DamagedFileError, InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.formats.digest import SourceDigest
from kyiv_ooc.formats.reader import Reader, Workspace
from kyiv_ooc.formats.sources import open_source
from kyiv_ooc.formats.text.reader import Place, Tally, TextFileReader
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.store.journal import READING_CHECKPOINT
from kyiv_ooc.store.table_description import SideColumn, SourceDescription, TableDescription
from kyiv_ooc.system import budget
from kyiv_ooc.system.files import FileRecord, write_file
from kyiv_ooc.system.threads import Workers
from kyiv_ooc.table.cells import Cells, bounds_of, strings_of
from kyiv_ooc.table.columns import ChosenColumns, choose_columns, listed, without_dropped
from kyiv_ooc.table.encoded import EncodedTable, string_array
from kyiv_ooc.table.encoding.dictionary import gathered
from kyiv_ooc.table.encoding.encoder import CodedBlock, Encoder, check_count, code_block
from kyiv_ooc.table.encoding.inspection import (
    Inspector,
    repeated_rows_notices,
    skipped_cells_notice,
)
from kyiv_ooc.table.encoding.shards import (
    RowWriter,
    Series,
    SeriesState,
    TableWriter,
    TransactionWriter,
    ValueWriter,
    WeightWriter,
)
from kyiv_ooc.table.encoding.values import ItemCells, read_items
from kyiv_ooc.table.identifiers import looks_like_identifier
from kyiv_ooc.table.recoding.recoder import Recoder
from kyiv_ooc.tuning import tuning

KEYS, WEIGHT = "keys", "weight"
_MOST_MISSING_VALUES = 1000
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)


class PreparedBlock(NamedTuple):
    rows: int
    missing_cells: int
    missing_values: list[tuple[int, str]]
    coded: dict[str, CodedBlock]
    """The keys, and each side column by its role."""
    weights: tuple[np.ndarray, Cells] | None


class TableBuilder:
    """Puts the encoded table together from blocks of items: the keys, and the side columns.

    Any thread may `prepare` a block. The job's own thread then adds them in order.
    """

    def __init__(
        self,
        reader: Reader,
        columns: ChosenColumns,
        options: ReadOptions,
        workspace: Workspace,
        observer: Observer,
    ) -> None:
        """The workspace's memory is for the dictionaries."""
        self.rows = self.missing_cells = 0
        self._missing_values: set[tuple[int, str]] = set()
        self._reader, self._columns, self._observer = reader, columns, observer
        self._folder, self._workers = workspace.folder, workspace.workers
        self._names = [reader.names[position] for position in columns.keys]
        self._keep_missing = options.missing == "value" and bool(self._names)
        roles = [role for role in columns.by_role if role != WEIGHT]
        share = workspace.memory // (1 + len(roles))

        def encoder(writer: RowWriter, keep_empty: bool = False) -> Encoder:
            return Encoder(writer, share, keep_empty, observer, self._workers)

        folder, width = self._folder, len(self._names)
        rows = TableWriter(folder, width) if width else TransactionWriter(folder)
        self.encoders = {KEYS: encoder(rows, self._keep_missing)}
        self.encoders |= {role: encoder(TableWriter(folder, 1, role)) for role in roles}
        self._weights = WeightWriter(folder) if WEIGHT in columns.by_role else None

    @property
    def series(self) -> dict[str, Series]:
        """Every series of shards that grows with the rows."""
        series: dict[str, Series] = {part: each.writer for part, each in self.encoders.items()}
        return series | ({WEIGHT: self._weights} if self._weights else {})

    @property
    def has_spilled(self) -> bool:
        return any(encoder.has_spilled for encoder in self.encoders.values())

    def save(self) -> tuple[dict[str, Any], list[str]]:
        """Put all that was added on disk. Returns JSON for `restore`, and the files made for it."""
        self._workers.finish_writes()
        ending = f"-{self.rows:06}.h5"
        series = {part: each.save(f"last{part}{ending}") for part, each in self.series.items()}
        known = {part: each.save(f"known{part}{ending}") for part, each in self.encoders.items()}
        state = {
            "counts": [self.rows, self.missing_cells],
            "missing_values": sorted(self._missing_values),
            "series": series,
            "dictionaries": known,
        }
        files = [*known.values(), *(each.unfinished for each in series.values())]
        return state, [file.name for file in files]

    def restore(self, state: dict[str, Any], check: Callable[[], None]) -> bool:
        """False if the dictionaries do not fit, as under a smaller budget."""
        for part, encoder in self.encoders.items():
            if not encoder.restore(FileRecord(*state["dictionaries"][part])):
                return False
        for part, series in self.series.items():
            files, starts, rows, unfinished = state["series"][part]
            records = [FileRecord(*file) for file in files]
            for _ in series.restore(SeriesState(records, starts, rows, FileRecord(*unfinished))):
                check()
        self.rows, self.missing_cells = state["counts"]
        self._missing_values = {(column, text) for column, text in state["missing_values"]}
        return True

    def prepare(self, items: ItemCells) -> PreparedBlock:
        keys, stored = self._key_cells(items.cells), self._key_cells(items.codes)
        coded = {KEYS: code_block(keys, max(1, len(self._names)))}
        weights = None
        for role in self._columns.by_role:
            cells = self._side_cells(items.codes, role)
            if role == WEIGHT:
                weights = _parse_weights(cells, self._reader.schema.decimal_comma), cells
            else:
                coded[role] = code_block(cells, 1)
        missing = stored.starts == stored.ends
        values = _missing_values(keys, missing, coded[KEYS]) if self._keep_missing else []
        return PreparedBlock(keys.rows, int(np.count_nonzero(missing)), values, coded, weights)

    def add(self, block: PreparedBlock) -> None:
        check_count(self.rows + block.rows, "rows")
        if self._weights and block.weights:
            weights, cells = block.weights
            name = self._reader.names[self._columns.by_role[WEIGHT]]
            _check_weights(weights, cells, name, self.rows)
            self._workers.write(self._weights.add, weights)
        for part, coded in block.coded.items():
            self.encoders[part].add(coded)
        self.rows += block.rows
        self.missing_cells += block.missing_cells
        if len(self._missing_values) <= _MOST_MISSING_VALUES:
            self._missing_values.update(block.missing_values)

    def finish(self) -> TableDescription:
        """Write the last shards. The description has no digest of the source."""
        table = self._finish_keys()
        digests = [table.digest]
        for role, position in self._columns.by_role.items():
            column, digest = self._finish_side_column(role, position)
            if role.startswith("sensitive"):
                table = replace(table, sensitive=(*table.sensitive, column))
            else:
                table = replace(table, **{role: column})  # type: ignore[arg-type]
            digests += [role, digest]
        return replace(table, digest=_digest(digests)) if self._columns.by_role else table

    def close(self) -> None:
        for encoder in self.encoders.values():
            encoder.close()

    def _key_cells(self, cells: Cells) -> Cells:
        return self._cells_at(cells, slice(len(self._names))) if self._columns.by_role else cells

    def _side_cells(self, cells: Cells, role: str) -> Cells:
        place = self._columns.positions.index(self._columns.by_role[role])
        return self._cells_at(cells, slice(place, place + 1))

    def _cells_at(self, cells: Cells, places: slice) -> Cells:
        starts, ends = (each.reshape(cells.rows, -1) for each in (cells.starts, cells.ends))
        return Cells(cells.text, starts[:, places].flatten(), ends[:, places].flatten(), cells.rows)

    def _finish_keys(self) -> TableDescription:
        sizes, pieces = self.encoders[KEYS].finish(self.rows)
        rows, values = self.encoders[KEYS].writer, ValueWriter(self._folder)
        rows_digest = rows.finish()
        inspector = Inspector(self._names, sizes, self._missing_values)
        common_factor = self.rows
        for piece in pieces:
            self._observer.check()
            values.add(piece)
            inspector.see(piece)
            if common_factor > 1:
                common_factor = math.gcd(common_factor, int(np.gcd.reduce(piece.supports)))
        values_digest = values.finish()
        reader = self._reader
        details = dict(reader.details())
        first = zip(reader.names, zip(*reader.first_rows, strict=False), strict=False)
        if likely := [name for name, cells in first if looks_like_identifier(name, cells)]:
            details["likely_identifiers"] = likely  # a pipe cannot be read again to judge them
        key_columns = [reader.schema.columns[position] for position in self._columns.keys]
        few_missing = len(self._missing_values) <= _MOST_MISSING_VALUES
        table = TableDescription(
            rows=self.rows,
            columns=self._names,
            transactions=not self._names,
            items=values.count,
            cells=rows.cells,
            widest=rows.widest,
            column_start=bounds_of(sizes, np.int64).tolist(),
            files=rows.files + values.files,
            row_starts=rows.starts,
            item_starts=values.starts,
            digest=_digest([self._names, self.rows, sizes.tolist(), rows_digest, values_digest]),
            missing_cells=self.missing_cells,
            notices=reader.notices + inspector.notices(),
            source_digest=None,
            read_as=reader.describe(),
            source=SourceDescription(
                details.pop("format"), reader.names, self._columns.keys, details
            ),
            decimal_comma=reader.schema.decimal_comma,
            labelled_columns=[at for at, column in enumerate(key_columns) if column.value_labels],
            nominal_columns=[
                at
                for at, column in enumerate(key_columns)
                if column.measure == "nominal" or getattr(column.type, "ordered", None) is False
            ],
            missing_values=sorted(self._missing_values) if few_missing else None,
        )
        if self.missing_cells and self._names and not self._keep_missing:
            table.notices.append(skipped_cells_notice(self.missing_cells))
        if common_factor > 1 and "person" not in self._columns.by_role:
            encoded = EncodedTable(self._folder, table)
            table.notices.extend(repeated_rows_notices(encoded, self._observer.check))
        return table

    def _finish_side_column(self, role: str, position: int) -> tuple[SideColumn, str]:
        """The column, and its digest. Only which rows are alike matters, so no text is kept."""
        series, name = self.series[role], self._reader.names[position]
        if role == WEIGHT:
            digest = series.finish()
            return SideColumn(name, position, series.files, series.starts), digest
        encoder = self.encoders[role]
        largest_code = int(encoder.finish(self.rows)[0][0])
        digest = series.finish()
        missing = self.rows - encoder.writer.cells
        return SideColumn(
            name, position, series.files, series.starts, largest_code, missing
        ), digest


def _missing_values(keys: Cells, missing: np.ndarray, coded: CodedBlock) -> list[tuple[int, str]]:
    """The column and text of each kind of missing cell that is not empty."""
    cells = np.flatnonzero(missing & (keys.starts != keys.ends))
    cells = cells[np.unique(coded.cells[cells], return_index=True)[1][: _MOST_MISSING_VALUES + 1]]
    columns = cells % (len(missing) // max(1, keys.rows) or 1)
    texts = strings_of(keys.text, keys.starts[cells], keys.ends[cells])
    return list(zip(columns.tolist(), texts, strict=True))


def _parse_weights(cells: Cells, decimal_comma: bool) -> np.ndarray:
    """The numbers of one column, with NaN for a cell that is empty or no number."""
    import pyarrow as pa

    from kyiv_ooc.table.arrays import numbers_of

    text, bounds = (
        gathered(cells.text, cells.starts, cells.ends),
        bounds_of(cells.ends - cells.starts),
    )
    if decimal_comma:
        text[text == ord(",")] = ord(".")
    try:
        return numbers_of(string_array(bounds, text).cast(pa.float64()))
    except pa.ArrowInvalid:
        strings = strings_of(text, bounds[:-1], bounds[1:])
        return np.array([float(each) if _NUMBER.fullmatch(each) else np.nan for each in strings])


def _check_weights(weights: np.ndarray, cells: Cells, name: str, first_row: int) -> None:
    """`first_row` counts from 0."""
    sound = np.isfinite(weights) & (weights >= 1)
    if sound.all():
        return
    row = int(sound.argmin())
    if cells.starts[row] == cells.ends[row]:
        fault = "is missing. Give every row a weight, or remove the rows that have none"
    elif np.isfinite(weights[row]):
        fault = (
            "is below 1. A weight is the number of people that a row stands for, so scale "
            "normalised weights up to the population"
        )
    else:
        fault = "is no number. Write weights as plain numbers, such as 1250.5"
    raise InputError(f"The weight in row {first_row + row + 1:,} of {listed([name])} {fault}.")


def _digest(parts: Sequence[object]) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


# Saving how far a large text file has been read, and carrying on from there.
#
# A checkpoint is one JSON file in the table's folder. It names the finished shards, and files that
# hold the dictionaries and the unfinished shards. It is used only if the flags, the release and
# every byte before it are as they were.


class StaleCheckpointError(Exception):
    """The checkpoint cannot be used, and reading must start over in an empty folder."""


class Checkpoints:
    def __init__(
        self,
        folder: Path,
        reader: TextFileReader,
        builder: TableBuilder,
        options: ReadOptions,
        digest: SourceDigest,
    ) -> None:
        self._folder, self._reader, self._builder, self._digest = folder, reader, builder, digest
        self._identity = repr((__version__, options, reader.syntax, reader.layout[:4]))
        self._due = time.monotonic() + tuning().checkpoint_seconds
        self._saved: list[str] = []

    def save_if_due(self) -> None:
        if time.monotonic() < self._due or self._builder.has_spilled:
            return
        place = self._reader.place_after(self._builder.rows)
        if place is None or (digest := self._digest.up_to(place.offset)) is None:
            return
        began = time.monotonic()
        table, files = self._builder.save()
        body = {
            "identity": self._identity,
            "digest": digest,
            "place": [*place[:-1], asdict(place.tally)],
            "table": table,
            "files": files,
        }
        content = json.dumps({"crc32": _checksum(body), "reading": body})
        write_file(self._folder, READING_CHECKPOINT, content.encode())
        self._remove(set(self._saved) - set(files))
        self._saved = files
        ended = time.monotonic()
        self._due = ended + max(
            tuning().checkpoint_seconds, (ended - began) / tuning().checkpoint_share
        )

    def restore(self, check: Callable[[], None]) -> None:
        """Bring the reader and the builder to the checkpoint."""
        try:
            saved = json.loads((self._folder / READING_CHECKPOINT).read_bytes())
            body = saved["reading"]
            if saved["crc32"] != _checksum(body) or body["identity"] != self._identity:
                raise StaleCheckpointError
            rows, offset, encoding, tally = body["place"]
            if body["digest"] != self._digest.up_to(offset):
                raise StaleCheckpointError
            if not self._builder.restore(body["table"], check):
                raise StaleCheckpointError
        except (ValueError, KeyError, TypeError, DamagedFileError) as error:
            raise StaleCheckpointError from error
        self._reader.continue_from(Place(rows, offset, encoding, Tally(**tally)))
        self._saved = body["files"]

    def _remove(self, names: set[str]) -> None:
        for name in names:
            (self._folder / name).unlink(missing_ok=True)


def _checksum(body: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(body).encode())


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
