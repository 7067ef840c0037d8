"""Optional libraries, and the command that adds one to this very installation."""

import importlib
import sys
from typing import Any

from kyiv_ooc.errors import InputError
from kyiv_ooc.system.shell import any_command_line


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """`purpose` starts the error's sentence, as in "Reading Stata files"."""
    try:
        return importlib.import_module(module)
    except ImportError:
        command = any_command_line(sys.executable, "-m", "pip", "install", module)
        raise InputError(
            f"{purpose} needs the extra kyiv-ooc[{extra}]. Add it with:\n  {command}"
        ) from None
