"""How much memory, disk and CPU a job may use, and how much memory the process holds.

`os.cpu_count` and the size of physical memory describe the host. Inside a container the real
limits are those of the process's control group and of each of its ancestors.
"""

import contextlib
import ctypes
import gc
import math
import os
import re
import resource
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path, PurePosixPath

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.events import Observer

_MEGABYTE = 1 << 20
_UNITS = {"": 1, "K": 1 << 10, "M": 1 << 20, "G": 1 << 30, "T": 1 << 40, "P": 1 << 50}
_SIZE = re.compile(r"(\d{1,20}(?:\.\d{0,20})?|\.\d{1,20}) *(?:([KMGTP])I?)?B?", re.ASCII)

# A machine is shared with other programs, while a container mostly exists for this one job.
_MACHINE_PERCENT = 50
_CONTAINER_PERCENT = 75
_HIGHEST_PERCENT = 90
_COMFORTABLE_BUDGET = 512 * _MEGABYTE


@dataclass(frozen=True)
class Resources:
    mem_budget: int
    """Cap on the peak resident memory of the whole process, in bytes."""
    disk_budget: int | None
    """Cap on the size of the run directory; None leaves it to the free space."""
    threads: int


def parse_size(size: str | int, flag: str = "A size") -> int:
    """Bytes from `512M`, `8G` or `1.5GiB`. Every unit is a power of 1024."""
    match = _SIZE.fullmatch(str(size).strip().upper())
    amount = int(Fraction(match[1]) * _UNITS[match[2] or ""]) if match else 0
    if amount < 1:
        raise InputError(
            f"{flag} must be a positive number with a unit, such as 512M, 8G or 1.5GiB, "
            f"not {size!r}."
        )
    return amount


def format_size(size: int) -> str:
    """About three figures, written as the flags take it."""
    unit = next((name for name in "PTGMK" if size >= _UNITS[name]), "")
    amount = size / _UNITS[unit]
    figures = f"{amount:.0f}" if amount >= 100 else f"{amount:.1f}".removesuffix(".0")
    return figures + (unit or "B")


def resolve_resources(
    mem_budget: str | int | None,
    disk_budget: str | int | None,
    threads: int | None,
    observer: Observer,
) -> Resources:
    """Check what the user asked for, and fill in the rest from the container or machine."""
    if threads is not None and (type(threads) is not int or threads < 1):
        raise InputError(f"--threads must be a whole number of 1 or more, not {threads!r}.")
    disk = None if disk_budget is None else parse_size(disk_budget, "--disk-budget")
    return Resources(_memory_budget(mem_budget, observer), disk, threads or available_cpus())


def _memory_budget(requested: str | int | None, observer: Observer) -> int:
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    owner, percent = "machine", _MACHINE_PERCENT
    limit = cgroup_memory_limit()
    if limit is not None and limit < total:
        total, owner, percent = limit, "container", _CONTAINER_PERCENT
    highest = total * _HIGHEST_PERCENT // 100
    if requested is not None:
        budget = parse_size(requested, "--mem-budget")
        if budget <= total:
            return budget
        observer.notice(
            f"--mem-budget {format_size(budget)} is more than this {owner}'s "
            f"{format_size(total)}, so the job keeps to {format_size(highest)}."
        )
        return highest
    budget = max(total * percent // 100, min(_COMFORTABLE_BUDGET, highest))
    observer.notice(
        f"Memory budget {format_size(budget)}: {budget / total:.0%} of this {owner}'s "
        f"{format_size(total)} (change it with --mem-budget)."
    )
    return budget


def available_cpus(root: Path = Path("/")) -> int:
    """The CPUs this process may run on, or its CPU quota if that is less."""
    affinity = getattr(os, "sched_getaffinity", None)
    cpus = len(affinity(0)) if affinity else os.cpu_count() or 1
    for group in _control_groups("cpu", root):
        fields = _words(group / "cpu.max") or (
            _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        )
        if len(fields) == 2 and all(field.isdigit() and int(field) for field in fields):
            cpus = min(cpus, math.ceil(int(fields[0]) / int(fields[1])))
    return cpus


def cgroup_memory_limit(root: Path = Path("/")) -> int | None:
    """The least memory limit among this process's control group and its ancestors."""
    limits = (
        int(word)
        for group in _control_groups("memory", root)
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes")
        for word in _words(group / name)
        if word.isdigit()
    )
    return min(limits, default=None)


def _control_groups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of our control group and its ancestors, in cgroup v1 and v2 alike."""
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


def resident_bytes() -> int:
    """The memory that this process holds now, mapped pages included."""
    if sys.platform == "darwin":
        task_info, proc_pidtaskinfo = (ctypes.c_uint64 * 12)(), 4
        if ctypes.CDLL(None).proc_pidinfo(
            os.getpid(), proc_pidtaskinfo, ctypes.c_uint64(0), task_info, ctypes.sizeof(task_info)
        ):
            return task_info[1]
    return _status_bytes("VmRSS") or peak_resident_bytes()


def peak_resident_bytes() -> int:
    """The most that this process has held."""
    # On Linux, ru_maxrss also counts what the parent held when it started us.
    usage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return _status_bytes("VmHWM") or (usage if sys.platform == "darwin" else usage * 1024)


def _status_bytes(field: str) -> int | None:
    match = re.search(rf"^{field}:\s+(\d+) kB", _text(Path("/proc/self/status")), re.MULTILINE)
    return int(match[1]) * 1024 if match else None


def release_memory() -> None:
    """Hand freed memory back to the system, so that the next stage can spend it."""
    gc.collect()
    if "pyarrow" in sys.modules:
        sys.modules["pyarrow"].default_memory_pool().release_unused()
    with contextlib.suppress(AttributeError, OSError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)


def make_room(budget: int) -> None:
    """Collecting garbage takes longer than a small job, so do it only when memory is short."""
    if resident_bytes() > budget // 8:
        release_memory()


def require_memory(budget: int, needed: int, what: str) -> None:
    """Refuse a budget below `needed`. `what` is the job, such as "reading this table"."""
    if budget < needed:
        step = 16 * _MEGABYTE  # rounding up leaves room for a second try to measure a little more
        least = (needed + step - 1) // step * step // _MEGABYTE
        raise ResourceError(
            f"A memory budget of {format_size(budget)} is too small for {what}. "
            f"The least that would do is --mem-budget {least}M."
        )
