"""What goes to stdout, and what to stderr."""

import json
import os
import sys
from collections.abc import Callable

from kyiv_ooc.cli.console import console
from kyiv_ooc.cli.summary import Summary
from kyiv_ooc.errors import InputError
from kyiv_ooc.system.pipes import is_standard_output


def start_writing(output: str | None, format: str | None, quiet: bool) -> bool:
    """Set up progress for a command that may write results, and say if they go to stdout."""
    on_stdout = output is not None and is_standard_output(output)
    if on_stdout and format == "parquet" and sys.stdout.isatty():
        raise InputError("Parquet is not for a terminal. Give -o FILE.parquet, or pipe it on.")
    console.show_progress(quiet, on_stdout)
    return on_stdout


def show(
    summary: Summary, describe: Callable[[Summary], str], as_json: bool, on_stderr: bool = False
) -> None:
    text = json.dumps(summary, default=os.fspath) if as_json else describe(summary)
    if on_stderr:
        console.say(text)
    else:
        console.clear()
        print(text, flush=True)
