"""The memory that the process holds, and arrays whose pages come and go."""

import gc
import mmap
import sys
from typing import TYPE_CHECKING, Any

from kyiv_ooc.system import native

if TYPE_CHECKING:
    import numpy as np

HUGE_PAGE = 2 << 20
_OVERREAD = 8


def resident_bytes() -> int:
    """The memory that this process holds now, mapped pages included."""
    return native.resident_bytes()


def peak_resident_bytes() -> int:
    """The most that this process has held."""
    return native.peak_resident_bytes()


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


def untouched(length: int, dtype: Any = "uint8") -> "np.ndarray":
    """Zeros that take memory only where they are written, and give it back when dropped."""
    return _zeros(length, dtype, huge_pages=False)


def to_fill(length: int, dtype: Any = "uint8") -> "np.ndarray":
    """Zeros that will all be written, then read at random, which is quicker in huge pages."""
    return _zeros(length, dtype, huge_pages=True)


def _zeros(length: int, dtype: Any, huge_pages: bool) -> "np.ndarray":
    import numpy as np

    size = int(length) * np.dtype(dtype).itemsize
    reservation = Reservation(size, huge_pages and size > 2 * HUGE_PAGE)
    reservation.commit(0, size)
    return reservation.bytes[:size].view(dtype)
