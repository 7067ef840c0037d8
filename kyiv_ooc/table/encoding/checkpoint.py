"""Saving how far a large text file has been read, and carrying on from there.

A checkpoint is one JSON file in the table's folder. It names the finished shards, and files that
hold the dictionaries and the unfinished shards. It is used only if the flags, the release and every
byte before it are as they were.
"""

import json
import time
import zlib
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from kyiv_ooc import __version__
from kyiv_ooc.errors import DamagedFileError
from kyiv_ooc.formats.digest import SourceDigest
from kyiv_ooc.formats.text.reader import Place, Tally, TextFileReader
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.store.journal import READING_CHECKPOINT
from kyiv_ooc.system.files import write_file
from kyiv_ooc.table.encoding.builder import TableBuilder
from kyiv_ooc.tuning import tuning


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
