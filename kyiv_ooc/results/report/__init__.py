"""Self-contained HTML pages that tell a table's owner how exposed it is, and why."""

from typing import Any


def write_report(findings: Any, file: Any, advise: Any, observer: Any, **flags: Any) -> None:
    """Until `Run.report` calls `jobs.reporting`."""
    from kyiv_ooc.jobs import reporting
    from kyiv_ooc.options.results import ReportOptions

    options = ReportOptions(flags["redact"], advise())
    reporting.write_report(findings, file, options, flags["score"], flags["mem_budget"], observer)
