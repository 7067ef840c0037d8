"""Reading on a second thread while the first encodes."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Block = TypeVar("Block")

_DEPTH = 2


class _AbandonedError(Exception):
    """Ends the reading thread's work once nobody waits for it."""


class ReadAhead:
    def __init__(self, check: Callable[[], None]) -> None:
        self._check = check
        self._owner = threading.current_thread()
        self._abandoned = False

    def check(self) -> None:
        """For the reader to call, on either thread. Only the job's own may ask the observer."""
        if threading.current_thread() is self._owner:
            self._check()
        elif self._abandoned:
            raise _AbandonedError

    def over(self, blocks: Iterator[Block]) -> Generator[Block, None, None]:
        """The same blocks, and the same error if there is one."""
        pool = ThreadPoolExecutor(1, "kyiv-read")
        try:
            coming = deque(pool.submit(next, blocks, None) for _ in range(_DEPTH))
            while True:
                while not wait([coming[0]], 0.2).done:
                    self._check()
                if (block := coming.popleft().result()) is None:
                    return
                coming.append(pool.submit(next, blocks, None))
                yield block
        finally:
            self._abandoned = True
            pool.shutdown(cancel_futures=True)
