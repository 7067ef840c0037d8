"""Commands for people to paste: into a POSIX shell, or on Windows into PowerShell."""

import os
import sys
from collections.abc import Iterable

from kyiv_ooc.system import native

PROGRAM = "kyiv-ooc"


def command_line(*arguments: object) -> str:
    """Our command with these arguments."""
    # Someone who typed .venv/bin/kyiv-ooc does not have it on their PATH.
    typed = sys.argv[0] if sys.argv else ""
    program = typed if os.path.basename(typed) == PROGRAM and not os.path.isabs(typed) else PROGRAM
    return any_command_line(program, *arguments)


def any_command_line(program: str, *arguments: object) -> str:
    return f"{native.quote_program(program)} {join_arguments(arguments)}".rstrip()


def join_arguments(arguments: Iterable[object]) -> str:
    """Each argument quoted so that the shell passes it on as it is."""
    return " ".join(native.quote(str(argument)) for argument in arguments)


def path_argument(path: object) -> str:
    """A path that a command will not take for a flag."""
    text = str(path)
    return os.path.join(os.curdir, text) if text.startswith("-") else text
