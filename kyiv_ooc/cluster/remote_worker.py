"""One worker as the coordinator sees it: checking it, setting it up, and giving it units."""

import asyncio
import os
import pickle
import pkgutil
import uuid
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from distributed import Client, Future

from kyiv_ooc import __version__
from kyiv_ooc.cluster import tasks, worker_state
from kyiv_ooc.errors import DamagedFileError, KyivError, ResourceError
from kyiv_ooc.search.work import Assignment, Context, Outcome
from kyiv_ooc.store.manifest import shard_name
from kyiv_ooc.system.budget import LEAST_BUDGET
from kyiv_ooc.system.files import verify

# Asked with the standard library alone, since the other side may have no kyiv-ooc at all.
VERSION_QUESTION = pkgutil.resolve_name, "kyiv_ooc:__version__"


class Lost(Exception):
    """The worker is gone, or no longer knows the run."""


def require_version(who: str, answer: object) -> None:
    """`answer` is what the VERSION_QUESTION gave or raised there."""
    if answer != __version__:
        theirs = f"has kyiv-ooc {answer}" if isinstance(answer, str) else "cannot import kyiv-ooc"
        raise ResourceError(
            f"{who} {theirs}, and this is kyiv-ooc {__version__}. Install the same version there "
            "and restart it."
        )


class RemoteWorker:
    def __init__(self, client: Client, address: str) -> None:
        self._client, self.address = client, address
        self._name = f"Worker {address}"
        self._id = self._run = ""
        self._lease: Future | None = None
        self._edition = 0
        self._gone: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    async def check_version(self) -> None:
        answer = await self._ask(*VERSION_QUESTION)
        if isinstance(answer, OSError):
            raise Lost
        require_version(self._name, answer)

    async def check_directory(self, run_dir: Path) -> None:
        """A file that the worker writes must appear here. A copy of the run would not do."""
        for _ in range(2):  # between passes the coordinator sweeps away files that it does not know
            fault = await self._fault_of_directory(run_dir)
            if fault is None:
                return
        raise ResourceError(
            f"{self._name} {fault}. Every worker must run as the same user as this command, and "
            "see the run directory at the same path: put --run-dir on a shared file system."
        )

    async def _fault_of_directory(self, run_dir: Path) -> str | None:
        reply = await self._ask(tasks.leave_mark, run_dir, shard_name("mark", ".json"))
        if not isinstance(reply, bytes):
            raise Lost
        reply = pickle.loads(reply)
        if isinstance(reply, OSError):
            cannot = "see" if isinstance(reply, FileNotFoundError) else "write to"
            return f"cannot {cannot} the run directory {run_dir} ({reply.strerror})"
        self._id, mark = reply
        try:
            await asyncio.to_thread(verify, run_dir, mark)
            await asyncio.to_thread(os.unlink, run_dir / mark.name)
        except (DamagedFileError, OSError):
            await self._ask(os.unlink, run_dir / mark.name)
            return f"wrote a file to {run_dir} that cannot be read from here"
        return None

    async def set_up(self, run: str, context: Context) -> worker_state.Readiness:
        """Takes as long as it takes: the worker may have to compile, and to load a large table."""
        self._run = run
        self._lease = self._submit(partial(worker_state.open_state, run, context, LEAST_BUDGET))
        return await self._reply(self._lease)

    async def work(self, assignment: Assignment, edition: int) -> Outcome:
        """A level can have thousands of parts, so each edition of the levels is sent just once."""
        if edition == self._edition:
            assignment = worker_state.with_levels(assignment, ())
        task = self._submit(partial(worker_state.run_unit, self._run, assignment, edition))
        try:
            outcome: Outcome = await self._reply(task)
        finally:
            task.release()
        self._edition = edition
        return outcome._replace(worker=f"{self.address} {outcome.worker}")

    def end_lease(self) -> None:
        """The worker ends its running units early, replies with them, and frees its memory."""
        if self._lease is not None:
            self._lease.release()

    def dismiss(self) -> None:
        """From now on, nothing that this worker sends is heard."""
        self.end_lease()
        if not self._gone.done():
            self._gone.set_result(None)

    async def _ask(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function beside the worker's tasks, so that a busy worker answers too."""
        asking = self._client.run(function, *arguments, workers=[self.address], on_error="return")
        return (await self._unless_gone(asking))[self.address]

    def _submit(self, call: Callable[[], Any]) -> Future:
        if self._gone.done() or self._client.status != "running":
            raise Lost
        key, request = f"kyiv_ooc-{uuid.uuid4().hex}", pickle.dumps(call)
        return self._client.submit(tasks.serve, self._id, request, key=key, workers=[self.address])

    async def _reply(self, task: Future) -> Any:
        reply = pickle.loads(await self._unless_gone(self._client.gather(task)))
        if reply is None:
            raise Lost
        if isinstance(reply, ResourceError):
            raise ResourceError(f"{self._name} failed. {reply}")
        if isinstance(reply, KyivError):
            raise reply
        return reply

    async def _unless_gone(self, request: Any) -> Any:
        """Our functions raise nothing, so any error is Dask's word for a broken connection."""
        answer = asyncio.ensure_future(request)
        # Never cancelled: the client fetches results in batches, which others are waiting for too.
        answer.add_done_callback(_failed)
        await asyncio.wait([answer, self._gone], return_when=asyncio.FIRST_COMPLETED)
        if self._gone.done() or _failed(answer):
            raise Lost
        return answer.result()


def _failed(answer: "asyncio.Future[Any]") -> bool:
    """Asking also keeps asyncio from logging an error that nobody waits for."""
    return answer.cancelled() or answer.exception() is not None
