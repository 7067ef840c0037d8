"""The memory, disk and threads of a job: what the user asked for, or else what is there."""

from dataclasses import dataclass

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.system.budget import (
    COMFORTABLE_BUDGET,
    CONTAINER_PERCENT,
    HIGHEST_PERCENT,
    MACHINE_PERCENT,
)
from kyiv_ooc.system.limits import available_cpus, cgroup_memory_limit, machine_memory
from kyiv_ooc.system.sizes import format_size, parse_size


@dataclass(frozen=True)
class Resources:
    mem_budget: int
    """Cap on the peak resident memory of the whole process, in bytes."""
    disk_budget: int | None
    """Cap on the size of the run directory; None leaves it to the free space."""
    threads: int


def resolve_resources(
    mem_budget: str | int | None,
    disk_budget: str | int | None,
    threads: int | None,
    observer: Observer,
) -> Resources:
    """Check what the user asked for, and fill in the rest from the container or machine."""
    if threads is not None and (type(threads) is not int or threads < 1):
        raise InputError(f"--threads must be a whole number of 1 or more, not {threads!r}.")
    disk = None if disk_budget is None else parse_size(disk_budget, "--disk-budget")
    return Resources(_memory_budget(mem_budget, observer), disk, threads or available_cpus())


def _memory_budget(requested: str | int | None, observer: Observer) -> int:
    total = machine_memory()
    owner, percent = "machine", MACHINE_PERCENT
    limit = cgroup_memory_limit()
    if limit is not None and limit < total:
        total, owner, percent = limit, "container", CONTAINER_PERCENT
    highest = total * HIGHEST_PERCENT // 100
    if requested is not None:
        budget = parse_size(requested, "--mem-budget")
        if budget <= total:
            return budget
        observer.notice(
            f"--mem-budget {format_size(budget)} is more than this {owner}'s "
            f"{format_size(total)}, so the job keeps to {format_size(highest)}."
        )
        return highest
    budget = max(total * percent // 100, min(COMFORTABLE_BUDGET, highest))
    observer.notice(
        f"Memory budget {format_size(budget)}: {budget / total:.0%} of this {owner}'s "
        f"{format_size(total)} (change it with --mem-budget)."
    )
    return budget
