"""The command line: flags in, and the one place where errors become exit codes."""

import contextlib
import errno
import io
import os
import sys
from typing import Any, NoReturn

from kyiv_ooc.cli.console import console, prepare_process
from kyiv_ooc.errors import InputError, KyivError
from kyiv_ooc.system.pipes import is_broken_pipe
from kyiv_ooc.system.shell import PROGRAM

_BAD_INPUT, _NO_RESOURCES, _OUR_FAULT = 2, 3, 70
_EXHAUSTED = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.ENOMEM, errno.EMFILE, errno.EIO)


def main() -> NoReturn:
    prepare_process()
    console.interrupts.watch()
    try:
        status = _run(sys.argv[1:])
        sys.stdout.flush()
    except BaseException as error:
        status = _explain(error)
    console.clear()
    # Every file is already closed and synced, and unloading numba takes longer than a small job.
    os._exit(status)


def _run(arguments: list[str]) -> int:
    import typer

    from kyiv_ooc.cli.commands import parser_for

    command = parser_for(arguments)
    usage_error: Any = typer.BadParameter.__base__  # which typer does not export
    try:
        with command.make_context(PROGRAM, arguments) as context:
            return command.invoke(context) or 0
    except typer.Exit as leaving:
        return leaving.exit_code
    except usage_error as misuse:
        message = io.StringIO()
        misuse.show(message)
        console.say(message.getvalue().rstrip())
        return _BAD_INPUT


def _explain(error: BaseException) -> int:
    """Say what went wrong, and return the exit status."""
    import traceback

    if console.interrupts.received:  # a signal can surface from native code as any error
        console.interrupts.leave()
    if is_broken_pipe(error):
        return console.status_if_unread
    if os.environ.get("KYIV_OOC_DEBUG"):
        traceback.print_exception(error)
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    if isinstance(error, KyivError):
        message, status = str(error), _BAD_INPUT if isinstance(error, InputError) else _NO_RESOURCES
    elif isinstance(error, MemoryError):
        message = "The system ran out of memory. Run the command again with a lower --mem-budget."
        status = _NO_RESOURCES
    elif isinstance(error, OSError) and error.strerror:
        place = f"{error.filename}: " if error.filename else ""
        message = f"{place}{error.strerror}. Put that right and run the same command again."
        status = _NO_RESOURCES if error.errno in _EXHAUSTED else _BAD_INPUT
    else:
        # The error's own text is left out, since it may quote a record.
        package = os.path.dirname(os.path.dirname(__file__))
        frames = traceback.extract_tb(error.__traceback__)
        frame = [frame for frame in frames if frame.filename.startswith(package)][-1]
        message = (
            f"{PROGRAM} has a bug ({type(error).__name__} at {os.path.basename(frame.filename)}:"
            f"{frame.lineno}). Please report it; KYIV_OOC_DEBUG=1 shows the details."
        )
        status = _OUR_FAULT
    console.say(f"Error: {message}")
    return status
