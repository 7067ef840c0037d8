"""Size 1: the items that are rare by themselves. An identifier column has millions."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from kyiv_ooc.search.items import Scanner, support_ranges
from kyiv_ooc.search.kernels.scans import list_rows
from kyiv_ooc.store.manifest import Counters, Unit, shard_name
from kyiv_ooc.store.shard import ShardBuilder
from kyiv_ooc.table.encoded import EncodedTable

BYTES_PER_ROW = 72
"""The most that a unit takes for each row that it lists."""


def find_rare_items(
    table: EncodedTable,
    run_dir: Path,
    start: int,
    stop: int,
    tau: int,
    keep: bool,
    most_rows: int,
    chunk_bytes: int,
    check: Callable[[], None],
) -> Unit:
    """Report the table's items from `start`, up to `stop` or until they hold `most_rows` rows."""
    found, listed = [], 0
    for first, supports in support_ranges(table, start):
        supports = supports[: stop - first]
        at = np.flatnonzero(supports <= tau)
        fitting = np.searchsorted(listed + np.cumsum(supports[at]), most_rows) + 1
        if fitting < len(at):
            stop, at = first + int(at[fitting]), at[:fitting]
        found.append(np.stack([first + at, supports[at]]))
        listed += int(supports[at].sum())
        if first + len(supports) >= stop:
            break
    items, support = np.concatenate(found, axis=1)
    del found
    counters = (Counters(stop - start, frequent=stop - start - len(items), itemsets=len(items)),)
    if not len(items):
        return Unit((start,), (stop,), counters)

    rows, cursor = np.empty(listed, np.int32), np.cumsum(support) - support
    for block in Scanner(table, items, np.arange(len(items), dtype=np.int32)).blocks(check):
        list_rows(block, cursor.data, rows.data)
    exposure = np.zeros(table.rows, np.uint8)
    exposure[rows] = 1
    shard = ShardBuilder(chunk_bytes)
    shard.append("exposure", exposure)
    if table.columns:
        by_column = np.bincount(table.column_of(items), minlength=len(table.columns))
        shard.append("involvement", by_column.astype(np.uint64))
    if keep:
        shard.append("1/shared", np.zeros(len(items), np.uint8))
        shard.append("1/items", items.astype(np.uint32))
        shard.append("1/rows", rows.view(np.uint32))
        if tau > 1:
            shard.append("1/support", support.astype(np.uint32))
    return Unit((start,), (stop,), counters, shard.write(run_dir, shard_name("found")))
