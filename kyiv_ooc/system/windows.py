"""The calls of Windows. `posix.py` has the same names."""

import contextlib
import ctypes
import errno
import io
import mmap
import os
import signal
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Iterator
from ctypes import wintypes
from pathlib import Path
from typing import Any

import psutil

assert sys.platform == "win32"

STREAM_ENCODING = "utf-8"  # Python would write to a pipe or a file in the legacy code page
STATUS_BY_SIGNAL: dict[int, int] = {signal.SIGINT: 130, signal.SIGBREAK: 130, signal.SIGTERM: 143}
DETACHED: dict[str, Any] = {
    "creationflags": subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP
}

_MEM_COMMIT, _MEM_RESERVE, _MEM_DECOMMIT, _MEM_RELEASE = 0x1000, 0x2000, 0x4000, 0x8000
_PAGE_READWRITE = 4
_THREAD_TERMINATE = 1
_DACL_SECURITY_INFORMATION = 4
_OWNER_AND_SYSTEM_ONLY = "D:P(A;OICI;FA;;;SY)(A;OICI;FA;;;BA)(A;OICI;FA;;;OW)"
_SECONDS_TO_REPLACE = 5.0

_kernel32, _advapi32 = (
    ctypes.WinDLL(name, use_last_error=True) for name in ("kernel32", "advapi32")
)
_ADDRESS, _SIZE, _DWORD = ctypes.c_void_p, ctypes.c_size_t, wintypes.DWORD
_kernel32.VirtualAlloc.argtypes = (_ADDRESS, _SIZE, _DWORD, _DWORD)
_kernel32.VirtualAlloc.restype = _ADDRESS
_kernel32.VirtualFree.argtypes = (_ADDRESS, _SIZE, _DWORD)
_kernel32.VirtualUnlock.argtypes = (_ADDRESS, _SIZE)
_kernel32.OpenThread.restype = wintypes.HANDLE

_position_lock = threading.Lock()


def machine_memory() -> int:
    return psutil.virtual_memory().total


def machine_cpus() -> int:
    return len(psutil.Process().cpu_affinity())


def resident_bytes() -> int:
    return psutil.Process().memory_info().wset


def peak_resident_bytes() -> int:
    return psutil.Process().memory_info().peak_wset


def trim_heap() -> None:
    ctypes.cdll.ucrtbase._heapmin()


class AddressSpace:
    """An anonymous `mmap` would be charged in full against the memory and the page file."""

    def __init__(self, size: int, huge_pages: bool) -> None:
        self._address = _allocate(None, size, _MEM_RESERVE)
        self.buffer = (ctypes.c_char * size).from_address(self._address)
        freeing = weakref.finalize(
            self.buffer, _kernel32.VirtualFree, self._address, 0, _MEM_RELEASE
        )
        freeing.atexit = False  # a thread may still be using it

    def commit(self, start: int, stop: int) -> None:
        _allocate(self._address + start, stop - start, _MEM_COMMIT)

    def release(self, start: int, stop: int) -> None:
        # The first page stays readable, for a word loaded at the end of the range before it.
        # Unlocking a page that is not locked takes it out of the working set.
        _kernel32.VirtualUnlock(self._address + start, mmap.PAGESIZE)
        start += mmap.PAGESIZE
        if start < stop:
            _kernel32.VirtualFree(self._address + start, stop - start, _MEM_DECOMMIT)


def _allocate(address: int | None, size: int, kind: int) -> int:
    if allocated := _kernel32.VirtualAlloc(address, size, kind, _PAGE_READWRITE):
        return allocated
    raise MemoryError


def try_lock(descriptor: int) -> bool:
    import filelock

    return filelock.lock_descriptor(descriptor, blocking=False)


def is_locked(descriptor: int) -> bool:
    import filelock

    if not try_lock(descriptor):
        return True
    filelock.unlock_descriptor(descriptor)  # closing would unlock it only in Windows' own time
    return False


def make_private(path: Path) -> None:
    """Modes mean nothing here. What is made inside a folder inherits its access list."""
    descriptor = ctypes.c_void_p()
    if not _advapi32.ConvertStringSecurityDescriptorToSecurityDescriptorW(
        _OWNER_AND_SYSTEM_ONLY, 1, ctypes.byref(descriptor), None
    ):
        raise ctypes.WinError(ctypes.get_last_error())
    # It fails on FAT and on some shares, which have no access lists to set.
    _advapi32.SetFileSecurityW(str(path), _DACL_SECURITY_INFORMATION, descriptor)
    _kernel32.LocalFree(descriptor)


def is_ours(path: Path) -> bool:
    """Another user's scratch folder cannot be opened."""
    return True


def read_into(descriptor: int, buffer: memoryview, offset: int) -> int:
    with _file_at(descriptor, offset) as file:
        return file.readinto(buffer)


def write_at(descriptor: int, content: memoryview, offset: int) -> int:
    with _file_at(descriptor, offset) as file:
        return file.write(content)


@contextlib.contextmanager
def _file_at(descriptor: int, offset: int) -> Iterator[io.FileIO]:
    with _position_lock, io.FileIO(descriptor, "r+", closefd=False) as file:
        position = file.tell()
        file.seek(offset)
        try:
            yield file
        finally:
            file.seek(position)


def sync_file(descriptor: int) -> None:
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """A folder cannot be opened. NTFS journals its names in order."""


def replace(source: Path, target: Path) -> None:
    """An open file cannot be replaced, and `status` or a virus scanner opens ours for a moment."""
    deadline = time.monotonic() + _SECONDS_TO_REPLACE
    while True:
        try:
            return os.replace(source, target)
        except PermissionError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.02)


def disk_temporary_folder() -> Path | None:
    return None


def is_broken_pipe(error: BaseException) -> bool:
    """The C library reports a write to a pipe without a reader as EINVAL."""
    nameless = isinstance(error, OSError) and error.filename is None and error.winerror is None
    return isinstance(error, BrokenPipeError) or (nameless and error.errno == errno.EINVAL)


def wakeup_pipe() -> tuple[int, int]:
    return os.pipe()


def interrupt_main_thread() -> None:
    """Signals interrupt no call here, so a blocked read or write is cancelled as well."""
    signal.raise_signal(signal.SIGINT)
    main = _kernel32.OpenThread(_THREAD_TERMINATE, False, threading.main_thread().native_id)
    _kernel32.CancelSynchronousIo(wintypes.HANDLE(main))
