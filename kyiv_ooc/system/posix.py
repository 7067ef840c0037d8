"""The calls of Linux and macOS. `windows.py` has the same names."""

import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import re
import resource
import signal
import sys
import threading
from pathlib import Path
from typing import Any

STREAM_ENCODING = None
"""That of stdout and stderr, where None leaves it to the locale."""
STATUS_BY_SIGNAL: dict[int, int] = {signal.SIGINT: 130, signal.SIGTERM: 143}
DETACHED: dict[str, Any] = {"start_new_session": True}
"""Options of `Popen` for a child that signals to our terminal or group do not reach."""

_NO_RESERVE = getattr(mmap, "MAP_NORESERVE", 0x4000 if sys.platform == "linux" else 0)
_MADV_FREE_REUSABLE, _MADV_FREE_REUSE = 7, 8  # from <sys/mman.h> of macOS


def machine_memory() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def machine_cpus() -> int:
    affinity = getattr(os, "sched_getaffinity", None)  # macOS has none
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def resident_bytes() -> int:
    if resident := _process_status("VmRSS"):
        return resident
    import psutil

    return psutil.Process().memory_info().rss


def peak_resident_bytes() -> int:
    # On Linux, ru_maxrss also counts what the parent held when it started us.
    if peak := _process_status("VmHWM"):
        return peak
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _process_status(field: str) -> int | None:
    try:
        status = Path("/proc/self/status").read_text(errors="replace")
    except OSError:
        return None
    match = re.search(rf"^{field}:\s+(\d+) kB", status, re.MULTILINE)
    return int(match[1]) * 1024 if match else None


def trim_heap() -> None:
    with contextlib.suppress(AttributeError, OSError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)


class AddressSpace:
    def __init__(self, size: int, huge_pages: bool) -> None:
        self.buffer = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANON | _NO_RESERVE)
        if sys.platform == "linux":
            with contextlib.suppress(OSError):  # a kernel may be built without them
                self.buffer.madvise(mmap.MADV_HUGEPAGE if huge_pages else mmap.MADV_NOHUGEPAGE)

    def commit(self, start: int, stop: int) -> None:
        if sys.platform == "darwin":
            self.buffer.madvise(_MADV_FREE_REUSE, start, stop - start)

    def release(self, start: int, stop: int) -> None:
        advice = _MADV_FREE_REUSABLE if sys.platform == "darwin" else mmap.MADV_DONTNEED
        self.buffer.madvise(advice, start, stop - start)


def try_lock(descriptor: int) -> bool:
    return _flock(descriptor, fcntl.LOCK_EX)


def is_locked(descriptor: int) -> bool:
    return not _flock(descriptor, fcntl.LOCK_SH)


def _flock(descriptor: int, kind: int) -> bool:
    # This is filelock's call too, but importing filelock takes a tenth of a small job's time.
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def make_private(path: Path) -> None:
    path.chmod(0o700 if path.is_dir() else 0o600)


def is_ours(path: Path) -> bool:
    return path.lstat().st_uid == os.geteuid()


def read_into(descriptor: int, buffer: memoryview, offset: int) -> int:
    return os.preadv(descriptor, [buffer], offset)


def write_at(descriptor: int, content: memoryview, offset: int) -> int:
    return os.pwrite(descriptor, content, offset)


def sync_file(descriptor: int) -> None:
    if sys.platform == "darwin":  # whose fsync leaves the data in the drive's cache
        with contextlib.suppress(OSError):  # not every file system has it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network file systems
            raise
    finally:
        os.close(descriptor)


def replace(source: Path, target: Path) -> None:
    os.replace(source, target)


def disk_temporary_folder() -> Path | None:
    """/tmp is often tmpfs, which counts as memory."""
    usable = "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK)
    return Path("/var/tmp") if usable else None


def is_broken_pipe(error: BaseException) -> bool:
    return isinstance(error, BrokenPipeError)


def wakeup_pipe() -> tuple[int, int]:
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    return reading, writing


def interrupt_main_thread() -> None:
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
