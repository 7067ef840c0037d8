"""Finishing a search, and writing its itemsets where `-o` asks."""

from typing import TYPE_CHECKING, NamedTuple

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import SEARCHING, Observer
from kyiv_ooc.options.declaration import PathLike
from kyiv_ooc.options.running import Formatting
from kyiv_ooc.results.destination import ITEMSET_FORMATS, OffLimits, ResultFile, result_file
from kyiv_ooc.system.budget import STREAMING_WRITER
from kyiv_ooc.system.memory import release_memory

if TYPE_CHECKING:
    from kyiv_ooc.jobs.mining import Job
    from kyiv_ooc.results.findings import Findings


class Delivery(NamedTuple):
    """Where the itemsets go besides the run directory."""

    file: ResultFile
    raw: bool


def checked_delivery(
    output: PathLike | None, formatting: Formatting, off_limits: OffLimits, count_only: bool
) -> Delivery | None:
    if output is None:
        if formatting.format is not None:
            raise InputError("--format says how to write -o. Add -o FILE, or -o - for stdout.")
        return None
    if count_only:
        raise InputError("--count-only keeps no itemsets for -o to write. Leave one of them out.")
    file = result_file(output, off_limits, ITEMSET_FORMATS, formatting.format)
    return Delivery(file, formatting.raw)


def search_and_deliver(job: "Job", delivery: Delivery | None, observer: Observer) -> "Findings":
    observer.stage(SEARCHING)
    if delivery is not None and delivery.file.name == "-":
        _stream(job, delivery)
    else:
        job.run()
    job.count_groups()
    findings = job.findings()
    if delivery is not None and delivery.file.name != "-":
        from kyiv_ooc.results.export import export

        release_memory()
        export(findings, delivery.file, observer, raw=delivery.raw)
    return findings


def _stream(job: "Job", delivery: Delivery) -> None:
    from kyiv_ooc.results.export import Header, write_itemsets

    header = Header.before_search(job.table, job.size_limit)
    write_itemsets(
        job.table, job.stream(), header, delivery.file, raw=delivery.raw, memory=STREAMING_WRITER
    )
