"""The threads of reading. Results come back in order, so no output depends on their number."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self, TypeVar

Input = TypeVar("Input")
Output = TypeVar("Output")

_USUAL_BYTES = 1 << 20
_QUEUED_WRITES = 4


class Workers:
    """With one thread, all is done at once on the caller's."""

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads, "kyiv-read")
        self._writer = ThreadPoolExecutor(1, "kyiv-write")
        self._writes: deque[Future[None]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._writer.shutdown(cancel_futures=True)

    def map(
        self,
        function: Callable[[Input], Output],
        inputs: Iterable[Input],
        size_of: Callable[[Input], int] = lambda _: _USUAL_BYTES,
    ) -> Iterator[Output]:
        """As the built-in, with about a megabyte in hand for each thread.

        `inputs` runs on the caller's thread. Its error comes after the results that precede it.
        """
        if self.threads == 1:
            yield from map(function, inputs)
            return
        running: deque[tuple[Future[Output], int]] = deque()
        for given in _until_error(inputs):
            if isinstance(given, Exception):
                yield from (future.result() for future, _ in running)
                raise given
            size = max(size_of(given), _USUAL_BYTES)
            running.append((self._pool.submit(function, given), size))
            while sum(size for _, size in running) > self.threads * _USUAL_BYTES:
                yield running.popleft()[0].result()
        while running:
            yield running.popleft()[0].result()

    def write(self, function: Callable[..., None], *arguments: Any) -> None:
        """Call the function after all earlier writes, on a thread that does nothing else."""
        if self.threads == 1:
            function(*arguments)
            return
        self._writes.append(self._writer.submit(function, *arguments))
        if len(self._writes) > _QUEUED_WRITES:
            self._writes.popleft().result()

    def finish_writes(self) -> None:
        while self._writes:
            self._writes.popleft().result()


ONE_THREAD = Workers()


def _until_error(inputs: Iterable[Input]) -> Iterator[Input | Exception]:
    try:
        yield from inputs
    except Exception as error:
        yield error
