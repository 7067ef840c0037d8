"""The command that carries on after an interruption."""

import os
import sys

from kyiv_ooc.system.shell import command_line, path_argument


def same_command() -> str:
    return f"To resume, run the same command again:\n  {command_line(*sys.argv[1:])}"


def way_to_resume(source: str, run_dir: object, flags: list[str], input_read: bool) -> str:
    """For `mine`. `flags` are those of its flags that `resume` takes too."""
    if not input_read:
        return same_command()
    alone = command_line("resume", path_argument(run_dir), *flags)
    if source == "-" or not (os.path.isfile(source) or os.path.isdir(source)):
        return f"Finished work is kept. To resume:\n  {alone}"
    again = command_line(*(argument for argument in sys.argv[1:] if argument != "--restart"))
    return f"Finished work is kept. To resume:\n  {again}\nor, without the input:\n  {alone}"
