"""The owner's side of a run: checking what is there, and committing what is new."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from kyiv_ooc.errors import DamagedFileError
from kyiv_ooc.store.directory import sweep
from kyiv_ooc.store.exposure import merge_exposure
from kyiv_ooc.store.manifest import Manifest, Pass, Tree, Unit, write_manifest
from kyiv_ooc.store.shard import Shard
from kyiv_ooc.system.durable import FileRecord, verify
from kyiv_ooc.system.limits import free_disk
from kyiv_ooc.system.memory import peak_resident_bytes
from kyiv_ooc.system.resources import Resources

_SHARE_OF_FREE_DISK = 0.9


class Journal:
    """The manifest of a locked run, with the totals that follow from its units."""

    def __init__(self, run_dir: Path, manifest: Manifest, resources: Resources) -> None:
        self.run_dir, self.manifest = run_dir, manifest
        self.current: Pass | None = None
        """The pass that is being worked on."""
        manifest.mem_budget, manifest.threads = resources.mem_budget, resources.threads
        manifest.disk_budget = resources.disk_budget
        self.disk_bytes = manifest.disk_bytes()
        free = int(free_disk(run_dir) * _SHARE_OF_FREE_DISK)
        self.disk_budget = min(resources.disk_budget or 1 << 62, self.disk_bytes + free)
        self.exposure = np.zeros(manifest.table.rows, np.uint8)
        """For each row, the size of its smallest itemset so far, or 0."""
        self._rows_by_size = np.zeros(256, np.int64)
        self._clock = time.monotonic()

    @property
    def disk_room(self) -> int:
        """What new shards may take, leaving a little for the manifest."""
        return self.disk_budget - self.disk_bytes - min(self.disk_budget // 16, 1 << 20)

    def recover(self, check: Callable[[], None], notice: Callable[[str], None]) -> None:
        """Verify the search's files, and put any damaged unit back on the list of work."""

        def sound(file: FileRecord) -> bool:
            check()
            try:
                verify(self.run_dir, file)
            except DamagedFileError as damage:
                notice(f"{damage.path} {damage.fault}, so it is computed again.")
                return False
            return True

        manifest = self.manifest
        if manifest.items and not sound(manifest.items.file):
            manifest.items = None
        if not all(map(sound, manifest.tree.files())):
            manifest.tree = Tree()
        for each in manifest.passes:
            units = [unit for unit in each.units if all(map(sound, unit.files()))]
            self.keep_only(each, units, check)

    def add(self, into: Pass, unit: Unit) -> None:
        """Take in a unit whose files are on the disk. It is safe after the next `commit`."""
        self._count(into, unit)
        into.units.append(unit)
        self.disk_bytes += sum(file.size for file in unit.files())

    def settle(self, into: Pass, unit: Unit) -> None:
        """Take in a unit in the place of its draft, whose file the next sweep deletes."""
        into.replace_units([each for each in into.units if each.start != unit.start])
        self.add(into, unit)

    def keep_only(self, into: Pass, units: list[Unit], check: Callable[[], None]) -> None:
        """Put the other units of a pass back on the list of work."""
        if len(units) < len(into.units):
            into.replace_units(units)
        into.involvement = {}
        for unit in units:
            check()
            self._count(into, unit)

    def discard(self, unit: Unit) -> None:
        for file in unit.files():
            with contextlib.suppress(OSError):
                (self.run_dir / file.name).unlink()

    def commit(self) -> None:
        manifest, now = self.manifest, time.monotonic()
        manifest.seconds, self._clock = manifest.seconds + now - self._clock, now
        manifest.peak_rss_bytes = max(manifest.peak_rss_bytes, peak_resident_bytes())
        manifest.rows_at_risk = np.trim_zeros(self._rows_by_size[1:], "b").tolist()
        write_manifest(self.run_dir, manifest)

    def commit_and_sweep(self) -> None:
        """Commit, then delete what the manifest no longer names. No unit may be running."""
        self.commit()
        sweep(self.run_dir, self.manifest)
        self.disk_bytes = self.manifest.disk_bytes()

    def _count(self, into: Pass, unit: Unit) -> None:
        if unit.found is None:
            return
        with Shard(self.run_dir, unit.found, verified=True) as shard:
            merge_exposure(self.exposure, shard, self._rows_by_size)
            if "involvement" in shard and not unit.draft:
                by_size = shard.read("involvement").reshape(len(unit.counters), -1).tolist()
                for size, added in enumerate(by_size, into.base + 1):
                    before = into.involvement.get(str(size), [0] * len(added))
                    into.involvement[str(size)] = list(map(sum, zip(before, added, strict=True)))
