"""The last finished round, which is kept inside the input's run directory."""

import contextlib
import hashlib
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from kyiv_ooc.system.files import private_folder, replacing, write_file, writing_to

_ROUND_BYTES = 8


class Checkpoint:
    """The folder `rounds`. It has the job's identity, the working copy, and the copy's search.

    The file `cells` has the working copy's bytes after its round's number and a checksum.
    """

    def __init__(self, run_dir: Path, identity: object) -> None:
        """`identity` is all that decides the changes, besides the table."""
        self._folder = run_dir / "rounds"
        self._identity = hashlib.sha256(ascii(identity).encode()).hexdigest().encode()
        self._table_digest = b""

    @property
    def is_of_this_job(self) -> bool:
        with contextlib.suppress(OSError):
            return (self._folder / "job").read_bytes() == self._identity
        return False

    @contextlib.contextmanager
    def in_use(self, table_digest: str, restart: bool) -> Iterator[None]:
        """The caller holds the run directory's lock. The folder goes if the block ends well."""
        self._table_digest = table_digest.encode()
        if restart or not self.is_of_this_job:
            self.remove()
            with writing_to(self._folder):
                private_folder(self._folder)
            write_file(self._folder, "job", self._identity)
        yield
        self.remove()

    def save(self, rounds: int, cells: BinaryIO) -> None:
        number = rounds.to_bytes(_ROUND_BYTES)
        with replacing(self._folder / "cells") as out:
            out.write(number + self._checksum(number, cells))
            cells.seek(0)
            shutil.copyfileobj(cells, out)
        self._remove_searches(but=self.search_folder(rounds))

    def restore(self, cells: BinaryIO) -> int:
        """Fill `cells`, and return how many rounds are done: 0 if none is saved whole."""
        with contextlib.suppress(FileNotFoundError), open(self._folder / "cells", "rb") as saved:
            number, checksum = saved.read(_ROUND_BYTES), saved.read(hashlib.sha256().digest_size)
            shutil.copyfileobj(saved, cells)
            cells.flush()
            if checksum == self._checksum(number, cells):
                return int.from_bytes(number)
        cells.truncate(0)
        self._remove_searches()
        return 0

    def search_folder(self, rounds: int) -> Path:
        return self._folder / f"search-{rounds}"

    def remove(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _remove_searches(self, but: Path | None = None) -> None:
        for folder in set(self._folder.glob("search-*")) - {but}:
            shutil.rmtree(folder)

    def _checksum(self, number: bytes, cells: BinaryIO) -> bytes:
        digest = hashlib.sha256(self._table_digest + number)
        cells.seek(0)
        while piece := cells.read(1 << 18):
            digest.update(piece)
        return digest.digest()
