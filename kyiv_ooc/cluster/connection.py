"""The connection to the scheduler: a Dask client, and the event loop that it runs on.

Everything that talks to the cluster is a coroutine on that loop. The job's own thread only waits
for futures, so it can be interrupted whatever the network does.
"""

import asyncio
import contextlib
import logging
import threading
import warnings
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, wait
from typing import Any, TypeVar, cast

from distributed import Client
from distributed.comm import get_address_host_port
from distributed.versions import VersionMismatchWarning

from kyiv_ooc.cluster.discovery import no_answer
from kyiv_ooc.errors import InputError, ResourceError

Result = TypeVar("Result")

_PARTING_SECONDS = 0.25
"""How long closing waits. A scheduler that misses the goodbye tidies up by itself."""

_NOISY_LOGGERS = ("distributed", "tornado", "asyncio")


class Connection:
    client: Client

    def __init__(self, scheduler: Any, seconds: float, check: Callable[[], None]) -> None:
        self._check = check
        self._thread: threading.Thread | None = None
        if isinstance(scheduler, str):
            self.address = _valid_address(scheduler)
            self._dial(seconds)
            return
        if not isinstance(scheduler, Client):
            raise InputError(
                "scheduler must be an address or a distributed.Client, not a "
                f"{type(scheduler).__name__}."
            )
        if scheduler.status != "running":
            raise ResourceError("The Dask client is not connected. Make a new one.")
        if scheduler.asynchronous:
            raise InputError(
                "kyiv-ooc would block the event loop of an asynchronous Dask client. Give it an "
                "ordinary Client, or the scheduler's address."
            )
        self.client, self.address = scheduler, scheduler.scheduler.address
        self._loop: asyncio.AbstractEventLoop = cast(Any, scheduler.loop).asyncio_loop

    def start(self, coroutine: Coroutine[Any, Any, Result]) -> "Future[Result]":
        if self._loop.is_closed():
            coroutine.close()
            raise _closed_early()
        return asyncio.run_coroutine_threadsafe(_while_open(coroutine), self._loop)

    def call(self, coroutine: Coroutine[Any, Any, Result]) -> Result:
        future = self.start(coroutine)
        while wait([future], 0.1).not_done:
            self._check()
        return future.result()

    def close(self, farewell: Coroutine[Any, Any, None] | None = None) -> None:
        """Run a last coroutine, then close the client if it is ours."""
        if farewell is not None:
            with contextlib.suppress(ResourceError):
                wait([self.start(farewell)], _PARTING_SECONDS)
        if self._thread is not None:
            self._loop.call_soon_threadsafe(self._closing.set)
            self._thread.join(_PARTING_SECONDS)

    def _dial(self, seconds: float) -> None:
        self._loop, self._closing = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(target=self._spin, name="kyiv-ooc connection", daemon=True)
        self._thread.start()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", VersionMismatchWarning)
                self.call(self._connect(seconds))
        except BaseException:
            self.close()
            raise

    async def _connect(self, seconds: float) -> None:
        try:
            async with asyncio.timeout(seconds):
                self.client = Client(self.address, asynchronous=True, set_as_default=False)
                await self.client
        except TimeoutError:
            raise no_answer(self.address) from None
        except Exception as error:
            cause = str(error.__cause__ or error).partition("\n")[0].rstrip(".")
            raise ResourceError(
                f"Cannot connect to a Dask scheduler at {self.address} ({cause}). Check the "
                "address, Dask's TLS settings, and that both sides have the same version of Dask."
            ) from None

    def _spin(self) -> None:
        """Dask logs a traceback for each broken connection, where we give one clear error.

        Only this thread is silenced, since the host program may have clients of its own.
        """
        ours = threading.get_ident()

        def from_elsewhere(record: logging.LogRecord) -> bool:
            return record.thread != ours

        names = [name for name in logging.root.manager.loggerDict.copy() if _is_noisy(name)]
        for name in names:
            logging.getLogger(name).addFilter(from_elsewhere)
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
                runner.run(self._live())
        finally:
            for name in names:
                logging.getLogger(name).removeFilter(from_elsewhere)

    async def _live(self) -> None:
        await self._closing.wait()
        with contextlib.suppress(Exception):  # there may be no client, or no scheduler any more
            await self.client.close(timeout=2)


def _is_noisy(logger: str) -> bool:
    return logger.partition(".")[0] in _NOISY_LOGGERS


async def _while_open(coroutine: Coroutine[Any, Any, Result]) -> Result:
    try:
        return await coroutine
    except asyncio.CancelledError:  # the loop is stopping
        raise _closed_early() from None


def _closed_early() -> ResourceError:
    return ResourceError(
        "The Dask client was closed during the search. Finished work is kept: run the search "
        "again with an open client."
    )


def _valid_address(address: str) -> str:
    if address.startswith("inproc://"):  # a cluster of threads in this process, without a port
        return address
    with contextlib.suppress(ValueError):
        host, port = get_address_host_port(address)
        if host and 0 < port < 1 << 16:
            return address
    raise InputError(
        "--scheduler takes the address that `dask scheduler` prints, such as tcp://HOST:8786, "
        f"not {address!r}."
    )
