"""The memory, disk and threads of a job: what the user asked for, or else what is there.

`os.cpu_count` and the size of physical memory describe the host. Inside a container the real
limits are those of the process's control group and of each of its ancestors.
"""

import math
import os
import re
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from kyiv_ooc.events import Observer
from kyiv_ooc.system import native
from kyiv_ooc.system.memory import MEGABYTE, format_size

# The budget when none is given. A machine is shared with other programs, while a container mostly
# exists for this one job.
MACHINE_PERCENT = 50
CONTAINER_PERCENT = 75
HIGHEST_PERCENT = 90
COMFORTABLE_BUDGET = 512 * MEGABYTE


def free_disk(folder: Path) -> int:
    return shutil.disk_usage(folder).free


def available_cpus(root: Path = Path("/")) -> int:
    """The CPUs this process may run on, or its CPU quota if that is less."""
    cpus = native.machine_cpus()
    for group in _control_groups("cpu", root):
        fields = _words(group / "cpu.max") or (
            _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        )
        if len(fields) == 2 and all(field.isdigit() and int(field) for field in fields):
            cpus = min(cpus, math.ceil(int(fields[0]) / int(fields[1])))
    return cpus


def cgroup_memory_limit(root: Path = Path("/")) -> int | None:
    """The least memory limit among this process's control group and its ancestors."""
    limits = []
    for group in _control_groups("memory", root):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _words(group / name)
        # In v1 this line also covers the ancestors that a container cannot see.
        limits += re.findall(r"hierarchical_memory_limit (\d+)", _text(group / "memory.stat"))
    return min((int(limit) for limit in limits if limit.isdigit()), default=None)


def _control_groups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of our control group and its ancestors, in cgroup v1 and v2 alike."""
    if sys.platform == "win32":  # where a /proc would be another system's, as under Wine
        return
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, names, path = [*line.split(":", 2), "", ""][:3]
        if names and controller not in names.split(","):
            continue
        group = PurePosixPath(path)
        for top, mount in _mounts(controller if names else None, root):
            # A container often sees only its own subtree, mounted as if it were the top.
            inside = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
            for part in (inside, *inside.parents):
                yield root / mount.lstrip("/") / part


def _mounts(controller: str | None, root: Path) -> list[tuple[str, str]]:
    """(top group, mount point) for a v1 controller's hierarchy, or for v2 when it is None."""
    found = []
    for line in _text(root / "proc/self/mountinfo").splitlines():
        place, _, system = (part.split() for part in line.partition(" - "))
        if len(place) < 5 or len(system) < 3:
            continue
        if controller is None:
            wanted = system[0] == "cgroup2"
        else:
            wanted = system[0] == "cgroup" and controller in system[2].split(",")
        if wanted:
            found.append((place[3], place[4]))
    return found or [("/", f"/sys/fs/cgroup/{controller or ''}")]


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _words(path: Path) -> list[str]:
    return _text(path).split()


@dataclass(frozen=True)
class Resources:
    mem_budget: int
    """Cap on the peak resident memory of the whole process, in bytes."""
    disk_budget: int | None
    """Cap on the size of the run directory; None leaves it to the free space."""
    threads: int


def resolve_resources(
    mem_budget: int | None,
    disk_budget: int | None,
    threads: int | None,
    observer: Observer,
) -> Resources:
    """Fill in what the user did not ask for from the container or machine."""
    return Resources(_memory_budget(mem_budget, observer), disk_budget, threads or available_cpus())


def _memory_budget(requested: int | None, observer: Observer) -> int:
    total = native.machine_memory()
    owner, percent = "machine", MACHINE_PERCENT
    limit = cgroup_memory_limit()
    if limit is not None and limit < total:
        total, owner, percent = limit, "container", CONTAINER_PERCENT
    highest = total * HIGHEST_PERCENT // 100
    if requested is not None:
        if requested <= total:
            return requested
        observer.notice(
            f"--mem-budget {format_size(requested)} is more than this {owner}'s "
            f"{format_size(total)}, so the job keeps to {format_size(highest)}."
        )
        return highest
    budget = max(total * percent // 100, min(COMFORTABLE_BUDGET, highest))
    observer.notice(
        f"Memory budget {format_size(budget)}: {budget / total:.0%} of this {owner}'s "
        f"{format_size(total)} (change it with --mem-budget)."
    )
    return budget
