"""Counting the rows of OTHER that hold each itemset of a run, and the real rows that this exposes.

OTHER is taken in parts that fit in memory, and each part meets every itemset. Between parts, the
counts wait on disk.

Items are known here by their rank in the mined table, 0 for the most frequent. Itemsets with the
same rarest item are counted together. Each of their other items gets a bitset over the rows of
that rarest item, and an itemset's count is the size of the intersection of its items' bitsets.
"""

import contextlib
import itertools
from collections.abc import Generator, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.comparison.values import Lookups
from kyiv_ooc.jit import kernel, step
from kyiv_ooc.jit.words import popcount, shift_up
from kyiv_ooc.jobs.request import Delivery
from kyiv_ooc.results.export import Header, write_itemsets
from kyiv_ooc.results.findings import Findings, Itemsets, observed, sizes_found
from kyiv_ooc.results.groups import Grouping, Members
from kyiv_ooc.system.budget import LEAST_RESULTS, RESULTS_RESERVE, search_memory
from kyiv_ooc.system.memory import MEGABYTE
from kyiv_ooc.system.resources import Resources
from kyiv_ooc.system.spool import Spool
from kyiv_ooc.system.threads import Workers
from kyiv_ooc.table.encoded import EncodedTable, RowBlock, row_keys
from kyiv_ooc.tuning import tuning

_MOST_WORDS = 1 << 20
"""In the bitsets of one thread."""
_THREAD_BYTES = 24 * MEGABYTE
"""Those bitsets, and the batches of itemsets that wait for the thread."""


class _Part(NamedTuple):
    """Consecutive rows of OTHER: the ranks in each row and the rows of each rank, ascending."""

    row_start: np.ndarray
    ranks: np.ndarray
    rank_start: np.ndarray
    rows: np.ndarray


def reproduction(
    findings: Findings,
    other: Lookups,
    role: str,
    resources: Resources,
    scratch: Path,
    delivery: Delivery | None,
) -> dict[str, Any]:
    """The summary's figures for the mined table, whose `role` is REAL or CONTROL.

    The itemsets that OTHER reproduces are written to `delivery`, each with its `other_count`.
    """
    table, summary, observer = findings.table, findings.summary, other.observer
    is_exposed = np.zeros(table.rows, np.bool_)
    by_size = dict.fromkeys(summary["itemsets_by_size"], 0)
    reserved = RESULTS_RESERVE // (1 if delivery else 2) + 16 * table.items + table.rows
    spare = partial(search_memory, resources.mem_budget, least=LEAST_RESULTS, what="comparing")
    memory = spare(reserved)
    threads = min(resources.threads, 1 + memory // 4 // _THREAD_BYTES)
    writing = min(memory // 4, 128 * MEGABYTE) if delivery else 0
    room = min(memory - writing - (threads - 1) * _THREAD_BYTES, tuning().counted_bytes)

    def reproduced() -> Generator[Itemsets, None, None]:
        for batch, counts in _counted(findings, other, role, threads, room, scratch):
            found = batch._replace(other_count=counts).keep(counts > 0)
            by_size[str(batch.size)] += len(found.support)
            is_exposed[found.rows] = True
            yield found

    def exposed_rows() -> Iterator[Members]:
        for block in table.blocks():
            keys = row_keys(block)
            yield Members(keys[is_exposed[block.first_row :][: len(keys)]])

    with contextlib.closing(reproduced()) as batches:
        if delivery is not None:
            header, (file, raw) = Header.of(findings, "other_count"), delivery
            write_itemsets(table, batches, header, file, raw=raw, memory=writing)
        for _ in batches:
            pass
    # A copy of a row at risk reproduces its itemsets, so only exposed rows are looked for.
    observer.stage(f"looking for copied rows of {role}")
    exposed = int(np.count_nonzero(is_exposed))
    grouping = Grouping(exposed, spare(RESULTS_RESERVE // 2), observer)
    groups = grouping.groups(
        exposed_rows, lambda: map(Members, map(row_keys, other.blocks_in(role)))
    )
    return {
        "itemsets_by_size": summary["itemsets_by_size"],
        "reproduced_by_size": by_size,
        "rows_at_risk": summary["rows_at_risk"],
        "rows_exposed": exposed,
        "rows_copied": sum(int(np.count_nonzero(block.sizes)) for block in groups)
        if exposed
        else 0,
    }


def _counted(
    findings: Findings, other: Lookups, role: str, threads: int, room: int, scratch: Path
) -> Iterator[tuple[Itemsets, np.ndarray]]:
    """Every itemset in the order of an export, with the number of OTHER's rows that hold it."""
    table, observer, blocks = findings.table, other.observer, other.blocks_in(role)
    # The search's own order, so that its itemsets come prefix by prefix. The last is for the rest.
    rank_of = np.full(table.items + 1, table.items, np.uint32)
    ascending = np.argsort(table.supports(0, table.items), kind="stable")
    rank_of[ascending] = np.arange(table.items, dtype=np.uint32)[::-1]
    del ascending
    with Workers(threads, observer.check) as workers, contextlib.ExitStack() as spools:
        earlier: Iterable[Any] = itertools.repeat(0)
        rows, room = 0, min(room, 1 << 33)  # which keeps the cells of a part within 32 bits
        while True:
            part = _next_part(other.table, blocks, rank_of, room)
            rows += len(part.row_start) - 1
            observer.stage(f"counting the itemsets of {role} in OTHER, up to row {rows:,}")
            batches = zip(
                observed(findings, sizes_found(findings), observer), earlier, strict=False
            )
            counted = workers.map(partial(_count, part, rank_of), batches)
            del part
            if rows == other.table.rows:
                yield from counted
                return
            earlier = Spool(scratch, (counts for _, counts in counted))
            spools.close()
            spools.enter_context(earlier)


def _next_part(
    other: EncodedTable, blocks: Iterator[RowBlock], rank_of: np.ndarray, room: int
) -> _Part:
    """At least one block, and more until they take `room` bytes."""
    block_cells = tuning().row_block_cells
    # Pages that are never touched cost nothing.
    ranks = np.empty(min(other.cells, room // 8 + block_cells + other.widest), np.uint32)
    row_start = np.zeros(min(other.rows, room // 4 + block_cells) + 1, np.uint32)
    rows = used = 0
    for block in blocks:
        ranks[used : used + len(block.items)] = rank_of.take(block.items)
        row_start[rows:][: len(block.offsets)] = used + block.offsets
        rows, used = rows + len(block.offsets) - 1, used + len(block.items)
        if 8 * used + 4 * rows >= room:
            break
    rank_start = np.zeros(len(rank_of) + 1, np.uint32)
    part = _Part(row_start[: rows + 1], ranks[:used], rank_start, np.empty(used, np.uint32))
    _transpose(part.row_start, part.ranks, rank_start, part.rows)
    part.row_start[:] = 0
    _transpose(rank_start, part.rows, part.row_start, part.ranks)  # which sorts each row
    return part


def _count(
    part: _Part, rank_of: np.ndarray, given: tuple[Itemsets, Any]
) -> tuple[Itemsets, np.ndarray]:
    """Add the part's rows to the earlier counts of a batch of itemsets."""
    batch, earlier = given
    counts = earlier + np.zeros(len(batch.items), np.uint32)
    ranks = np.ascontiguousarray(np.sort(rank_of.take(batch.items), axis=1)[:, ::-1])
    order = np.argsort(ranks[:, 0], kind="stable")
    bitset_of = np.zeros(1 + ranks[:, 1:].max(initial=0), np.uint32)
    words = np.empty(max(_MOST_WORDS, ranks.size), np.int64)
    _count_holders(part, ranks, order, tuning().counted_rows, bitset_of, words, counts)
    return batch, counts


@kernel
def _transpose(starts: np.ndarray, cells: np.ndarray, ends: np.ndarray, owners: np.ndarray) -> None:
    """List i is cells[starts[i]:starts[i + 1]]. Fill in the lists that hold each number j, as
    owners[ends[j]:ends[j + 1]]. `ends` must be all 0.
    """
    for cell in range(len(cells)):
        ends[cells[cell] + 1] += 1
    total = 0
    for number in range(1, len(ends)):
        total, ends[number] = total + ends[number], total
    for owner in range(len(starts) - 1):
        for cell in range(starts[owner], starts[owner + 1]):
            owners[ends[cells[cell] + 1]] = owner
            ends[cells[cell] + 1] += 1


@kernel
def _count_holders(
    part: _Part,
    ranks: np.ndarray,
    order: np.ndarray,
    most_rows: int,
    bitset_of: np.ndarray,
    words: np.ndarray,
    counts: np.ndarray,
) -> None:
    """`ranks` has the itemsets, rarest item first. `order` has those of one first item together.

    `bitset_of` is by rank, and is 0 for the items that the itemsets in hand do not have.
    """
    stop = 0
    while stop < len(order):
        start, first, bitsets = stop, ranks[order[stop], 0], 1
        while stop < len(order) and ranks[order[stop], 0] == first:
            for rank in ranks[order[stop], 1:]:
                if bitset_of[rank] == 0:
                    bitset_of[rank], bitsets = bitsets, bitsets + 1
            stop += 1
        rows = part.rows[part.rank_start[first] : part.rank_start[first + 1]]
        at_once = min(most_rows, len(words) // bitsets * 64)
        for skipped in range(0, len(rows), at_once):
            some = rows[skipped : skipped + at_once]
            _count_among(part, some, ranks, order[start:stop], bitset_of, bitsets, words, counts)
        for itemset in order[start:stop]:
            for rank in ranks[itemset, 1:]:
                bitset_of[rank] = 0


@step
def _count_among(
    part: _Part,
    rows: np.ndarray,
    ranks: np.ndarray,
    itemsets: np.ndarray,
    bitset_of: np.ndarray,
    bitsets: int,
    words: np.ndarray,
    counts: np.ndarray,
) -> None:
    """For itemsets that begin with one item, which all these rows hold."""
    length = (len(rows) + 63) // 64
    for word in range(bitsets * length):
        words[word] = 0
    for at in range(len(rows)):
        for rank in part.ranks[part.row_start[rows[at]] : part.row_start[rows[at] + 1]]:
            if rank >= len(bitset_of):
                break
            words[np.uint64(int(bitset_of[rank]) * length + at // 64)] |= shift_up(1, at % 64)
    shared = words[:length]  # the first bitset, whose items are of no interest
    for itemset in itemsets:
        holders = len(rows)
        for place in range(1, ranks.shape[1]):
            bits, holders = words[int(bitset_of[ranks[itemset, place]]) * length :], 0
            for word in range(length):
                shared[word] = bits[word] & (shared[word] if place > 1 else -1)
                holders += popcount(shared[word])
        counts[itemset] += holders
