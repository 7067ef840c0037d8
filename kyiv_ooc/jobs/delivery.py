"""Finishing a search, and writing its itemsets where `-o` asks."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.jobs.observing import SEARCHING
from kyiv_ooc.jobs.request import check_output
from kyiv_ooc.options.checks import PathLike
from kyiv_ooc.options.running import Formatting
from kyiv_ooc.system.budget import STREAMING_WRITER
from kyiv_ooc.system.memory import release_memory

if TYPE_CHECKING:
    from kyiv_ooc.jobs.mining import Job
    from kyiv_ooc.results.findings import Findings


class Delivery(NamedTuple):
    """Where the itemsets go besides the run directory."""

    destination: str
    format: str
    raw: bool


def checked_delivery(
    output: PathLike | None, formatting: Formatting, source: Any, run_dir: Path, count_only: bool
) -> Delivery | None:
    if output is None:
        if formatting.format is not None:
            raise InputError("--format says how to write -o. Add -o FILE, or -o - for stdout.")
        return None
    if count_only:
        raise InputError("--count-only keeps no itemsets for -o to write. Leave one of them out.")
    check_output(output, source, run_dir)
    from kyiv_ooc.results.export.itemsets import output_format

    name = os.fspath(output)
    return Delivery(name, output_format(name, formatting.format), formatting.raw)


def search_and_deliver(job: "Job", delivery: Delivery | None, observer: Observer) -> "Findings":
    observer.stage(SEARCHING)
    if delivery is not None and delivery.destination == "-":
        _stream(job, delivery)
    else:
        job.run()
    job.count_groups()
    findings = job.findings()
    if delivery is not None and delivery.destination != "-":
        from kyiv_ooc.results.export.itemsets import export

        release_memory()
        export(findings, delivery.destination, delivery.format, raw=delivery.raw, observer=observer)
    return findings


def _stream(job: "Job", delivery: Delivery) -> None:
    from kyiv_ooc.results.destination import open_destination
    from kyiv_ooc.results.export.itemsets import write_itemsets

    destination, format, raw = delivery
    with open_destination(destination, None) as out:
        write_itemsets(job.table, job.stream(), job.size_limit, out, format, raw, STREAMING_WRITER)
