"""Optional libraries, and the command that adds one to this very installation."""

import contextlib
import importlib
import importlib.util
import re
import sys
from pathlib import Path
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.system.shell import PROGRAM, any_command_line


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """`purpose` starts the error's sentence, as in "Reading Stata files"."""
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
