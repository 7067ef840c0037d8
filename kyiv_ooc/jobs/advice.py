"""Until `Run.report` calls `jobs.reporting`."""

from typing import Any


def advise(_findings: Any, columns: int | None, *_: Any) -> int | None:
    return columns
