"""Running a function on threads. Results come in order, so no output depends on their number."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Self, TypeVar

from kyiv_ooc.system.memory import MEGABYTE

Input = TypeVar("Input")
Output = TypeVar("Output")

_QUEUED_WRITES = 4
_CHECK_SECONDS = 0.1


class Workers:
    """A pool of threads, for use in a `with` block.

    `check` is called on the caller's thread while that waits for a result, and may raise to stop
    the job. Without it, a single thread does everything at once on the caller's.
    """

    def __init__(self, threads: int = 1, check: Callable[[], None] | None = None) -> None:
        self.threads, self._check = threads, check
        self._pool = ThreadPoolExecutor(threads, "kyiv-ooc")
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
        size_of: Callable[[Input], int] = lambda _: MEGABYTE,
    ) -> Iterator[Output]:
        """As the built-in. One input more than there are threads is in hand, or fewer where
        `size_of` says that they are larger than a megabyte.

        `inputs` runs on the caller's thread. Its error comes after the results that precede it.
        """
        if self.threads == 1 and self._check is None:
            yield from map(function, inputs)
            return
        running: deque[tuple[Future[Output], int]] = deque()
        for given in _until_error(inputs):
            if isinstance(given, Exception):
                yield from (self._result(future) for future, _ in running)
                raise given
            size = max(size_of(given), MEGABYTE)
            running.append((self._pool.submit(function, given), size))
            while sum(size for _, size in running) > self.threads * MEGABYTE:
                yield self._result(running.popleft()[0])
        while running:
            yield self._result(running.popleft()[0])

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

    def _result(self, future: Future[Output]) -> Output:
        while self._check and wait([future], _CHECK_SECONDS).not_done:
            self._check()
        return future.result()


ONE_THREAD = Workers()


def _until_error(inputs: Iterable[Input]) -> Iterator[Input | Exception]:
    try:
        yield from inputs
    except Exception as error:
        yield error
