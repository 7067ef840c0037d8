"""What every reader of a run does: settle its memory, and walk the itemsets under an observer."""

from collections.abc import Iterable, Iterator

from kyiv_ooc.events import Observer
from kyiv_ooc.results.findings import Findings, Itemsets
from kyiv_ooc.system.resources import parse_size, release_memory, require_memory, resident_bytes

# Loading or compiling kernels, the batch being decoded, and the output buffers.
_RESERVE = 144 << 20
_LEAST = 32 << 20


def working_memory(findings: Findings, mem_budget: int | str | None, what: str) -> int:
    """The bytes that a reader may spend on its own arrays."""
    budget = findings.mem_budget if mem_budget is None else parse_size(mem_budget, "--mem-budget")
    if budget < resident_bytes() + _RESERVE + 2 * _LEAST:
        release_memory()
    taken = resident_bytes() + _RESERVE
    if mem_budget is not None:  # a notebook may have outgrown the run's own budget long ago
        require_memory(budget, taken + _LEAST, what)
    return max(_LEAST, budget - taken)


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
