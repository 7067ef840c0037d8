"""Memory: how much the process holds, arrays whose pages come and go, and sizes as text."""

import gc
import mmap
import re
import sys
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.system import native

if TYPE_CHECKING:
    import numpy as np

MEGABYTE = 1 << 20
HUGE_PAGE = 2 * MEGABYTE
_OVERREAD = 8

resident_bytes = native.resident_bytes
"""The memory that this process holds now, mapped pages included."""
peak_resident_bytes = native.peak_resident_bytes


def release_memory() -> None:
    """Hand freed memory back to the system, so that the next stage can spend it."""
    gc.collect()
    if "pyarrow" in sys.modules:
        sys.modules["pyarrow"].default_memory_pool().release_unused()
    native.trim_heap()


class Reservation:
    """Address space of any size, which costs memory only where it is committed and written.

    Touching a byte that is not committed crashes on Windows. A kernel may load a whole word at
    the last committed byte. The space is given back when `bytes` and its views are dropped.
    """

    def __init__(self, size: int, huge_pages: bool = False) -> None:
        import numpy as np

        self._space = native.AddressSpace(size + _OVERREAD, huge_pages)
        self.bytes = np.frombuffer(self._space.buffer, np.uint8)

    def commit(self, start: int, size: int) -> None:
        """Make a range usable. It holds zeros, unless it has been used before."""
        stop = min(start + size + _OVERREAD, len(self.bytes))
        self._space.commit(start - start % mmap.PAGESIZE, stop)

    def release(self, start: int, size: int) -> None:
        """Give back the whole pages within a range. What they held is lost."""
        stop = start + size
        start, stop = start + -start % mmap.PAGESIZE, stop - stop % mmap.PAGESIZE
        if start < stop:
            self._space.release(start, stop)


def to_fill(length: int, dtype: Any = "uint8") -> "np.ndarray":
    """Zeros that will all be written, then read at random, which is quicker in huge pages."""
    return untouched(length, dtype, huge_pages=True)


def untouched(length: int, dtype: Any = "uint8", huge_pages: bool = False) -> "np.ndarray":
    """Zeros that take memory only where they are written, and give it back when dropped."""
    import numpy as np

    size = int(length) * np.dtype(dtype).itemsize
    reservation = Reservation(size, huge_pages and size > 2 * HUGE_PAGE)
    reservation.commit(0, size)
    return reservation.bytes[:size].view(dtype)


_UNITS = {"": 1, "K": 1 << 10, "M": 1 << 20, "G": 1 << 30, "T": 1 << 40, "P": 1 << 50}
_SIZE = re.compile(r"(\d{1,20}(?:\.\d{0,20})?|\.\d{1,20}) *(?:([KMGTP])I?)?B?", re.ASCII)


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
