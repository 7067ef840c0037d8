"""The command that carries on after `mine` was interrupted."""

import os
import sys
from typing import Any

from kyiv_ooc.cli.text import command_line, path_argument
from kyiv_ooc.request import PathLike


def way_to_resume(source: str, run_dir: PathLike, flags: dict[str, Any], input_read: bool) -> str:
    """`flags` are those given to `mine` that `resume` takes too."""
    if not input_read:
        again = command_line(*sys.argv[1:])
        return f"The search had not begun. To resume, run the same command again:\n  {again}"
    arguments = [path_argument(run_dir)]
    for name, value in flags.items():
        arguments += [f"--{name.replace('_', '-')}", *([] if value is True else [value])]
    alone = command_line("resume", *arguments)
    if source == "-" or not (os.path.isfile(source) or os.path.isdir(source)):
        return f"Finished work is kept. To resume:\n  {alone}"
    again = command_line(*(argument for argument in sys.argv[1:] if argument != "--restart"))
    return f"Finished work is kept. To resume:\n  {again}\nor, without the input:\n  {alone}"
