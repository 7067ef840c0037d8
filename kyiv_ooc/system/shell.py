"""Commands for people to paste: into a POSIX shell, or on Windows into PowerShell.

One of them is the command that adds an optional library to this very installation.
"""

import contextlib
import importlib
import importlib.util
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from kyiv_ooc.errors import InputError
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


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional library. `purpose` starts the error's sentence:
    "Reading Stata files"."""
    try:
        return importlib.import_module(module)
    except ImportError:
        command = any_command_line(*_installer(), *(_libraries(extra) or [module]))
        raise InputError(
            f"{purpose} needs the extra {PROGRAM}[{extra}]. Add it with:\n  {command}"
        ) from None


def _installer() -> list[str]:
    if Path(sys.prefix, "pipx_metadata.json").exists():
        return ["pipx", "inject", Path(sys.prefix).name]
    if importlib.util.find_spec("pip") is None:  # uv leaves it out of its environments
        return ["uv", "pip", "install", "--python", sys.executable]
    return [sys.executable, "-m", "pip", "install"]


def _libraries(extra: str) -> list[str]:
    """Their names. Asking for the extra itself would need the wheel or URL that we came from."""
    from importlib import metadata

    with contextlib.suppress(metadata.PackageNotFoundError):  # run from a clone
        of_extra = re.compile(rf"([\w.-]+).*extra == ['\"]{extra}['\"]")
        matches = map(of_extra.match, metadata.requires(PROGRAM) or ())
        return [match[1] for match in matches if match]
    return []
