"""Asking the scheduler who is there, and the first look at a cluster, before any input is read."""

import asyncio

from distributed import Client

from kyiv_ooc.cluster.remote_worker import VERSION_QUESTION, RemoteWorker, require_version
from kyiv_ooc.errors import KyivError, ResourceError

POLL_SECONDS = 0.25
_ANSWER_SECONDS = 2.0
"""A worker that is slower to give its version is not waited for. It is asked again later."""


async def worker_addresses(client: Client) -> list[str]:
    """The workers that take tasks, which leaves out the paused and the retiring."""
    if client.status != "running":
        raise ConnectionError
    return sorted(await client.scheduler.ncores_running())


async def worker_addresses_within(client: Client, seconds: float) -> list[str] | None:
    """None if the scheduler is gone, or stays silent for that long."""
    call = asyncio.ensure_future(worker_addresses(client))
    try:
        # Counted in steps, so that time for which this process was suspended is left out.
        for _ in range(int(seconds / POLL_SECONDS)):
            await asyncio.wait([call], timeout=POLL_SECONDS)
            if call.done() or client.status != "running":
                break
        return call.result() if call.done() and not (call.cancelled() or call.exception()) else None
    finally:
        call.cancel()


async def inspect(client: Client, address: str, seconds: float) -> None:
    """Raise unless there is a worker within that time, and all have our version."""
    workers: list[str] | None = None
    try:
        async with asyncio.timeout(seconds):
            await _check_scheduler(client, address)
            while not (workers := await worker_addresses(client)):
                await asyncio.sleep(POLL_SECONDS)
    except OSError:
        if workers is None:
            raise no_answer(address) from None
        raise ResourceError(
            f"The Dask scheduler at {address} has no workers. Start some with `dask worker "
            f"{address}`, or wait for yours to start, and run the command again."
        ) from None
    checks = [
        asyncio.create_task(RemoteWorker(client, worker).check_version()) for worker in workers
    ]
    await asyncio.wait(checks, timeout=_ANSWER_SECONDS)
    errors = [check.exception() for check in checks if check.done()]
    for check in checks:
        check.cancel()
    for error in errors:
        if isinstance(error, KyivError):
            raise error


def no_answer(address: str) -> ResourceError:
    return ResourceError(
        f"The Dask scheduler at {address} does not answer. Check the address, and that "
        "`dask scheduler` is running there."
    )


async def _check_scheduler(client: Client, address: str) -> None:
    """It needs kyiv-ooc too, because it unpickles the tasks that it passes on."""
    try:
        answer = await client.run_on_scheduler(*VERSION_QUESTION)
    except (ImportError, AttributeError) as error:
        answer = error
    require_version(f"The Dask scheduler at {address}", answer)
