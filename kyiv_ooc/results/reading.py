"""What every reader of a run does: settle its memory, and walk the itemsets under an observer."""

from collections.abc import Iterable, Iterator

from kyiv_ooc.events import Observer
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.results.itemsets import Itemsets
from kyiv_ooc.system.budget import results_memory
from kyiv_ooc.system.sizes import parse_size


def working_memory(findings: Findings, mem_budget: int | str | None, what: str) -> int:
    """The bytes that a reader may spend on its own arrays."""
    if mem_budget is None:
        return results_memory(findings.mem_budget, what, strict=False)
    return results_memory(parse_size(mem_budget, "--mem-budget"), what)


def require_itemsets(findings: Findings) -> None:
    """Raise now, before anything is written, if the run is unfinished or kept only counts."""
    findings.itemsets()


def sizes_found(findings: Findings) -> list[int]:
    return sorted(size for size, count in findings.counts.items() if count)


def observed(findings: Findings, sizes: Iterable[int], observer: Observer) -> Iterator[Itemsets]:
    """The itemsets of these sizes, with progress reported and a chance to stop at each batch."""
    sizes = list(sizes)
    total = sum(findings.counts[size] for size in sizes)
    done = 0
    for size in sizes:
        for batch in findings.itemsets(size):
            observer.check()
            if len(batch.support):
                yield batch
                done += len(batch.support)
                observer.progress(done / total, f"{done:,} itemsets")
