"""Commands for people to paste: into a POSIX shell, or on Windows into PowerShell.

One of them is the command that adds an optional library to this very installation.
"""

import contextlib
import importlib
import importlib.util
import os
import re
import shlex
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from kyiv_ooc.errors import InputError

PROGRAM = "kyiv-ooc"

# PowerShell would turn `a,b` into an array, `1kb` and `0x10` into numbers, and split `-o.csv`.
_BARE = re.compile(r"--[a-z][a-z-]*|-[a-zA-Z]?|\d+[KMGT]?|(?![-+.]?\d|-)[\w./\\:=+-]+", re.ASCII)
_SINGLE_QUOTES = re.compile("['\u2018-\u201b]")  # it takes the typographic ones for quotes too
_SPECIAL_IN_DOUBLE_QUOTES = re.compile('[`$"\u201c-\u201e]')


def command_line(*arguments: object) -> str:
    """Our command with these arguments."""
    # Someone who typed .venv/bin/kyiv-ooc does not have it on their PATH.
    typed = sys.argv[0] if sys.argv else ""
    program = typed if os.path.basename(typed) == PROGRAM and not os.path.isabs(typed) else PROGRAM
    return _command(program, *arguments)


def _command(program: str, *arguments: object) -> str:
    # To PowerShell a quoted first word is only a string, unless the call operator goes before it.
    call = "& " if sys.platform == "win32" and not _BARE.fullmatch(program) else ""
    return call + join_arguments([program, *arguments])


def join_arguments(arguments: Iterable[object]) -> str:
    """Each argument quoted so that the shell passes it on as it is."""
    quote = powershell_quote if sys.platform == "win32" else _posix_quote
    return " ".join(quote(str(argument)) for argument in arguments)


def _posix_quote(argument: str) -> str:
    if argument.isprintable():
        return shlex.quote(argument)
    escaped = (
        chr(byte) if 32 <= byte < 127 and chr(byte) not in "\\'" else f"\\{byte:03o}"
        for byte in os.fsencode(argument)
    )
    return f"$'{''.join(escaped)}'"


def powershell_quote(argument: str) -> str:
    if _BARE.fullmatch(argument):
        return argument
    if argument.isprintable():
        return "'" + _SINGLE_QUOTES.sub(r"\g<0>\g<0>", argument) + "'"
    escaped = _SPECIAL_IN_DOUBLE_QUOTES.sub(r"`\g<0>", argument)
    return '"' + "".join(map(_visible, escaped)) + '"'


def _visible(character: str) -> str:
    if character.isprintable():
        return character
    units = memoryview(character.encode("utf-16-le", "surrogatepass")).cast("H")
    return "".join(f"$([char]0x{unit:X})" for unit in units)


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
        command = _command(*_installer(), *(_libraries(extra) or [module]))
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
    """The libraries of an extra. Installing the extra itself would need our wheel or its URL."""
    from importlib import metadata

    with contextlib.suppress(metadata.PackageNotFoundError):  # run from a clone
        of_extra = re.compile(rf"([\w.-]+).*extra == ['\"]{extra}['\"]")
        matches = map(of_extra.match, metadata.requires(PROGRAM) or ())
        return [match[1] for match in matches if match]
    return []
