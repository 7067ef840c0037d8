"""The functions that Dask runs for us.

The scheduler unpickles every task, so this module imports little, and requests and replies
travel as bytes. No exception gets out to Dask, which would log its text and the arguments.
"""

import asyncio
import os
import pickle
import secrets
import traceback
from pathlib import Path

from distributed import Worker, get_worker

from kyiv_ooc.errors import KyivError, ResourceError
from kyiv_ooc.system.files import write_file


async def leave_mark(run_dir: Path, name: str, dask_worker: Worker) -> bytes:
    """Write a file for the coordinator to look for. Replies with the worker's id and its record."""
    try:
        mark = await asyncio.to_thread(write_file, run_dir, name, secrets.token_bytes(16))
    except ResourceError as error:
        return pickle.dumps(error.__cause__)
    return pickle.dumps((dask_worker.id, mark))


def serve(worker_id: str, request: bytes) -> bytes:
    """Call a pickled function. Replies with its result, or with a KyivError."""
    reply = None
    try:
        # A worker that was restarted at the same address has not been checked yet.
        if get_worker().id == worker_id:
            reply = pickle.loads(request)()
    except Exception as error:
        reply = _fit_to_send(error)
    return pickle.dumps(reply)


def _fit_to_send(error: Exception) -> KyivError:
    """Only our own messages are sure not to quote a record."""
    if isinstance(error, KyivError):
        return error
    if isinstance(error, MemoryError):
        return ResourceError("Its machine ran out of memory. Try a lower --mem-budget.")
    if isinstance(error, ImportError):
        return ResourceError(f"It cannot import {error.name}. Install kyiv-ooc there again.")
    if isinstance(error, OSError) and error.strerror:
        return ResourceError(f"{error.filename or 'The system says'}: {error.strerror}.")
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return ResourceError(
        f"kyiv-ooc has a bug ({type(error).__name__} at {os.path.basename(frame.filename)}:"
        f"{frame.lineno}). Please report it."
    )
