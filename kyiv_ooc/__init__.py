"""Find every small combination of values that singles a person out."""

from typing import TYPE_CHECKING, Any

from kyiv_ooc.errors import DamagedFileError, InputError, KyivError, ResourceError, RunError
from kyiv_ooc.events import Observer

if TYPE_CHECKING:
    from kyiv_ooc.api import Run, compare, mine, open_run, plan, protect, protected, resume, suggest

__version__ = "0.3.0"

__all__ = [
    "DamagedFileError",
    "InputError",
    "KyivError",
    "Observer",
    "ResourceError",
    "Run",
    "RunError",
    "compare",
    "mine",
    "open_run",
    "plan",
    "protect",
    "protected",
    "resume",
    "suggest",
]


def __getattr__(name: str) -> Any:
    """Load the API on first use, so that the command can take over its signals first."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import kyiv_ooc.api

    return getattr(kyiv_ooc.api, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
