"""The command that carries on after an interruption."""

import os
import sys
from pathlib import Path

from kyiv_ooc.system.shell import command_line, path_argument


def same_command() -> str:
    return f"To start again, run the same command:\n  {command_line(*sys.argv[1:])}"


def way_to_resume_protecting(source: str, output: str, run_dir: str | None) -> str:
    from kyiv_ooc.protection.order import default_folder

    folder = run_dir or default_folder(source, output)
    if folder is None or not os.path.isdir(folder):
        advice = " With --run-dir, work on a pipe is kept too." if folder is None else ""
        return f"Nothing is kept, so the same command starts over.{advice}"
    return f"Finished work is kept in {folder}, which holds people's data. To resume:\n  {_again()}"


def _again() -> str:
    return command_line(*(argument for argument in sys.argv[1:] if argument != "--restart"))


def way_to_resume(source: str, run_dir: object, flags: list[str], input_read: bool) -> str:
    """For `mine`. `flags` are those of its flags that `resume` takes too."""
    from kyiv_ooc.store.journal import unfinished_table_folder

    if not input_read:
        if unfinished_table_folder(Path(str(run_dir))):
            return f"The rows read so far are kept in {run_dir}. To resume:\n  {_again()}"
        return same_command()
    alone = command_line("resume", path_argument(run_dir), *flags)
    if source == "-" or not (os.path.isfile(source) or os.path.isdir(source)):
        return f"Finished work is kept. To resume:\n  {alone}"
    return f"Finished work is kept. To resume:\n  {_again()}\nor, without the input:\n  {alone}"
