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
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from kyiv_ooc import __version__
from kyiv_ooc.errors import DamagedFileError, InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.formats.sources import Reader, SourceDigest, Workspace, open_source
from kyiv_ooc.formats.text.reader import Place, Tally, TextFileReader
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.store.journal import READING_CHECKPOINT
from kyiv_ooc.store.manifest import SideColumn, SourceDescription, TableDescription
from kyiv_ooc.system import budget
from kyiv_ooc.system.files import FileRecord, write_file
from kyiv_ooc.system.threads import Workers
from kyiv_ooc.table.cells import Cells, bounds_of, strings_of
from kyiv_ooc.table.columns import choose_columns, listed, without_dropped
from kyiv_ooc.table.encoded import EncodedTable, Series, TableWriter, ValueWriter, row_writer
from kyiv_ooc.table.encoding.dictionary import gathered
from kyiv_ooc.table.encoding.encoder import CodedBlock, Encoder, check_count, code_block
from kyiv_ooc.table.encoding.inspection import Inspector, repeated_rows_notices
from kyiv_ooc.table.encoding.values import ItemCells, read_items
from kyiv_ooc.table.identifiers import looks_like_identifier
from kyiv_ooc.table.recoding.recoder import Recoder
from kyiv_ooc.tuning import tuning
from kyiv_ooc.wording import counted

KEYS, WEIGHT = "keys", "weight"
_MOST_MISSING_VALUES = 1000
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)


class StaleCheckpointError(Exception):
    """The checkpoint cannot be used, and reading must start over in an empty folder."""


class PreparedBlock(NamedTuple):
    rows: int
    missing_cells: int
    missing_values: list[tuple[int, str]]
    coded: dict[str, CodedBlock]
    """The keys, and each side column by its role."""
    weights: tuple[np.ndarray, Cells] | None


class TableBuilder:
    """Puts the encoded table together from an opened source: the keys, and the side columns."""

    def __init__(
        self,
        reader: Reader,
        options: ReadOptions,
        workspace: Workspace,
        memory: int,
        observer: Observer,
    ) -> None:
        self.reader, self._observer = reader, observer
        self.folder, self._workers = workspace.folder, workspace.workers
        self.options = options = without_dropped(options, reader.names)
        self._columns = columns = choose_columns(reader.names, options, reader.transactions)
        self.recoder = Recoder(reader.schema, columns.positions, options, workspace)
        self._names = [reader.names[position] for position in columns.keys]
        self._keep_missing = options.missing == "value" and bool(self._names)
        self.rows = self.missing_cells = 0
        self._missing_values: set[tuple[int, str]] = set()

        writers = {KEYS: row_writer(self.folder, len(self._names))}
        writers |= {r: TableWriter(self.folder, 1, r) for r in columns.by_role if r != WEIGHT}
        left = memory - reader.buffer_bytes - self.recoder.buffer_bytes
        share = budget.dictionary_share(left, self._workers.threads) // len(writers)
        self.encoders = {
            part: Encoder(rows, share, part == KEYS and self._keep_missing, observer, self._workers)
            for part, rows in writers.items()
        }
        self._series: dict[str, Series] = dict(writers)
        if WEIGHT in columns.by_role:
            self._series[WEIGHT] = Series(self.folder, WEIGHT)

    def items(self) -> Iterator[ItemCells]:
        return read_items(self.reader, self._columns.positions, self.options, self._workers)

    def add_blocks(self) -> Iterator[None]:
        """Read, recode and encode one block at each step.

        Any thread may `_prepare` a block. The job's own thread then adds them in order.
        """
        blocks = self.recoder.recoded(self.items())
        for block in self._workers.map(self._prepare, blocks, lambda each: len(each.cells.text)):
            self._observer.check()
            self._add(block)
            yield

    def save(self) -> tuple[dict[str, Any], list[str]]:
        """Put all that was added on disk. Returns JSON for `restore`, and the files made for it."""
        self._workers.finish_writes()
        ending = f"-{self.rows:06}.h5"
        series = {part: each.save(f"last{part}{ending}") for part, each in self._series.items()}
        known = {part: each.save(f"known{part}{ending}") for part, each in self.encoders.items()}
        state = {
            "counts": [self.rows, self.missing_cells],
            "missing_values": sorted(self._missing_values),
            "series": series,
            "dictionaries": known,
        }
        files = [*known.values(), *(each["files"][-1] for each in series.values())]
        return state, [file.name for file in files]

    def restore(self, state: dict[str, Any]) -> None:
        for part, encoder in self.encoders.items():
            if not encoder.restore(FileRecord(*state["dictionaries"][part])):
                raise StaleCheckpointError  # it does not fit, as under a smaller budget
        for part, series in self._series.items():
            series.restore(state["series"][part], self._observer.check)
        self.rows, self.missing_cells = state["counts"]
        self._missing_values = {(column, text) for column, text in state["missing_values"]}

    def _prepare(self, items: ItemCells) -> PreparedBlock:
        keys, stored = (self._cells_at(cells, 0, len(self._names)) for cells in items)
        coded = {KEYS: code_block(keys, max(1, len(self._names)))}
        weights = None
        for role, position in self._columns.by_role.items():
            cells = self._cells_at(items.codes, self._columns.positions.index(position), 1)
            if role == WEIGHT:
                weights = _parse_weights(cells, self.reader.schema.decimal_comma), cells
            else:
                coded[role] = code_block(cells, 1)
        missing = stored.starts == stored.ends
        values = _missing_values(keys, missing, coded[KEYS]) if self._keep_missing else []
        return PreparedBlock(keys.rows, int(np.count_nonzero(missing)), values, coded, weights)

    def _add(self, block: PreparedBlock) -> None:
        check_count(self.rows + block.rows, "rows")
        if block.weights:
            weights, cells = block.weights
            name = self.reader.names[self._columns.by_role[WEIGHT]]
            _check_weights(weights, cells, name, self.rows)
            self._workers.write(lambda: self._series[WEIGHT].extend(block.rows, weight=weights))
        for part, coded in block.coded.items():
            self.encoders[part].add(coded)
        self.rows += block.rows
        self.missing_cells += block.missing_cells
        if len(self._missing_values) <= _MOST_MISSING_VALUES:
            self._missing_values.update(block.missing_values)

    def finish(self) -> TableDescription:
        """Write the last shards. The description has no digest of the source."""
        if not self.rows:
            has_header = self.reader.details().get("header")
            advice = ", or add --no-header if its one row is data" if has_header else ""
            raise InputError(
                f"The table has no rows of data. Give one with at least one row{advice}."
            )
        table = self._finish_keys()
        table.notices.extend(self.recoder.notices)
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
            if encoder.spill:
                encoder.spill.close()

    def _cells_at(self, cells: Cells, first: int, count: int) -> Cells:
        """So many neighbouring columns of a block that holds the keys and the side columns."""
        if not self._columns.by_role:
            return cells
        places = slice(first, first + count)
        starts, ends = (each.reshape(cells.rows, -1) for each in (cells.starts, cells.ends))
        return Cells(cells.text, starts[:, places].flatten(), ends[:, places].flatten(), cells.rows)

    def _finish_keys(self) -> TableDescription:
        sizes, pieces = self.encoders[KEYS].finish(self.rows)
        rows, values = self.encoders[KEYS].writer, ValueWriter(self.folder, "values")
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
        reader = self.reader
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
            table.notices.append(
                f"Skipped {counted(self.missing_cells, 'missing cell')}. A blank can itself single "
                "a person out: add --missing value to count it as a category."
            )
        if common_factor > 1 and "person" not in self._columns.by_role:
            encoded = EncodedTable(self.folder, table)
            table.notices.extend(repeated_rows_notices(encoded, self._observer.check))
        return table

    def _finish_side_column(self, role: str, position: int) -> tuple[SideColumn, str]:
        """The column, and its digest. Only which rows are alike matters, so no text is kept."""
        series, name = self._series[role], self.reader.names[position]
        largest_code = 0 if role == WEIGHT else int(self.encoders[role].finish(self.rows)[0][0])
        digest = series.finish()
        missing = 0 if role == WEIGHT else self.rows - series.cells
        column = SideColumn(name, position, series.files, series.starts, largest_code, missing)
        return column, digest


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

    from kyiv_ooc.table.arrays import numbers_of, string_array

    text = gathered(cells.text, cells.starts, cells.ends)
    bounds = bounds_of(cells.ends - cells.starts)
    if decimal_comma:
        text[text == ord(",")] = ord(".")
    try:
        return numbers_of(string_array(bounds, text).cast(pa.float64()))
    except pa.ArrowInvalid:
        strings = strings_of(text, bounds[:-1], bounds[1:])
        return np.array([float(each) if _NUMBER.fullmatch(each) else np.nan for each in strings])


def _check_weights(weights: np.ndarray, cells: Cells, name: str, first_row: int) -> None:
    """Refuse the first weight that is not a number of at least 1. `first_row` counts from 0."""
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


class Checkpoints:
    """Saves how far a large text file has been read, and carries on from there.

    A checkpoint is one JSON file in the table's folder. It names the finished shards, and files
    that hold the dictionaries and the unfinished shards. It is used only if the flags, the release
    and every byte before it are as they were.
    """

    def __init__(self, reader: TextFileReader, builder: TableBuilder, digest: SourceDigest) -> None:
        self._reader, self._builder, self._digest = reader, builder, digest
        self._folder = builder.folder
        self._identity = repr((__version__, builder.options, reader.syntax, reader.layout[:4]))
        self._due = time.monotonic() + tuning().checkpoint_seconds
        self._saved: list[str] = []

    def save_if_due(self) -> None:
        if time.monotonic() < self._due or any(e.spill for e in self._builder.encoders.values()):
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
        for name in set(self._saved) - set(files):
            (self._folder / name).unlink(missing_ok=True)
        self._saved = files
        ended = time.monotonic()
        pause = (ended - began) / tuning().checkpoint_share
        self._due = ended + max(tuning().checkpoint_seconds, pause)

    def restore(self) -> None:
        """Bring the reader and the builder to the checkpoint."""
        try:
            saved = json.loads((self._folder / READING_CHECKPOINT).read_bytes())
            body = saved["reading"]
            if saved["crc32"] != _checksum(body) or body["identity"] != self._identity:
                raise StaleCheckpointError
            rows, offset, encoding, tally = body["place"]
            if body["digest"] != self._digest.up_to(offset):
                raise StaleCheckpointError
            self._builder.restore(body["table"])
        except (ValueError, KeyError, TypeError, DamagedFileError) as error:
            raise StaleCheckpointError from error
        self._reader.continue_from(Place(rows, offset, encoding, Tally(**tally)))
        self._saved = body["files"]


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
    with open_builder(source, options, folder, memory, observer, threads) as builder:
        reader, checkpoints = builder.reader, None
        seekable = isinstance(reader, TextFileReader) and reader.can_seek
        if resumable and seekable and not builder.recoder.active:  # recoding learns from every row
            checkpoints = Checkpoints(cast(TextFileReader, reader), builder, digest)
        if (folder / READING_CHECKPOINT).exists():
            if checkpoints is None:
                raise StaleCheckpointError
            checkpoints.restore()
            observer.notice(f"Reading carries on after row {builder.rows:,}.")
        for _ in builder.add_blocks():
            observer.progress(reader.fraction, f"{builder.rows:,} rows")
            if checkpoints:
                checkpoints.save_if_due()
        table = builder.finish()
    return replace(table, source_digest=digest.up_to())  # last, so bad input is refused at once


@contextlib.contextmanager
def open_builder(
    source: Any, options: ReadOptions, folder: Path, memory: int, observer: Observer, threads: int
) -> Iterator[TableBuilder]:
    shares = budget.reading_shares(memory)
    workers = Workers(budget.reading_threads(memory, threads))
    workspace = Workspace(folder, shares.buffers, observer.check, shares.largest_piece, workers)
    # The threads stop before the source closes, since their blocks may point into it.
    with open_source(source, options, workspace) as reader, workers:
        builder = TableBuilder(reader, options, workspace, memory, observer)
        with contextlib.closing(builder):
            yield builder
