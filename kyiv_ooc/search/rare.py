"""Size 1: the items that are rare by themselves. An identifier column has millions."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from kyiv_ooc.options.search import Settings
from kyiv_ooc.search.items import Scanner, item_failures
from kyiv_ooc.search.kernels.scans import count_listed_codes, list_rows
from kyiv_ooc.store.found import ExposureWriter, is_dense
from kyiv_ooc.store.manifest import Counters, Task, shard_name
from kyiv_ooc.store.shard import ShardBuilder
from kyiv_ooc.table.encoded import EncodedTable

BYTES_PER_ROW = 72
"""The most that a task takes for each row that it lists."""
_PIECE = 1 << 18


def least_bytes(table: EncodedTable) -> int:
    """The exposure of a task, and the scanner's map."""
    return table.rows * is_dense(table.rows) + table.items // 4


class RareItems:
    def __init__(
        self, table: EncodedTable, settings: Settings, run_dir: Path, check: Callable[[], None]
    ) -> None:
        self._table, self._settings, self._run_dir, self._check = table, settings, run_dir, check
        self._conditions = table.conditions(settings.tau, settings.l)

    def find(self, start: int, stop: int, most_rows: int, chunk_bytes: int) -> Task:
        """Report the table's items from `start`, up to `stop` or until they hold `most_rows`."""
        stop, (items, support, fails) = self._choose(start, stop, most_rows)
        tested = stop - start
        counters = (Counters(tested, frequent=tested - len(items), itemsets=len(items)),)
        if not len(items):
            return Task((start,), (stop,), counters)

        table, shard = self._table, ShardBuilder(chunk_bytes)
        rows, cursor = np.empty(support.sum(), np.int32), np.cumsum(support) - support
        codes = np.empty(len(rows) if table.counted else 0, np.int32)
        for block in Scanner(table, items, np.arange(len(items))).blocks(self._check):
            list_rows(block, cursor.data, rows.data, codes.data)
        exposure = ExposureWriter(shard, table.rows)
        for piece in np.split(rows, range(_PIECE, len(rows), _PIECE)):
            exposure.add(piece, np.ones(len(piece), np.uint8))
        exposure.finish()
        if table.columns:
            by_column = np.bincount(table.column_of(items), minlength=len(table.columns))
            shard.append("involvement", by_column.astype(np.uint64))
        if several := len(self._conditions) > 1:
            failures = [np.count_nonzero(fails >> bit & 1) for bit in range(len(self._conditions))]
            shard.append("involvement", np.array(failures, np.uint64))
        if not self._settings.count_only:
            shard.append("1/shared", np.zeros(len(items), np.uint8))
            shard.append("1/items", items.astype(np.uint32))
            shard.append("1/rows", rows.view(np.uint32))
            if self._settings.tau > 1 or table.counted:
                shard.append("1/support", support.astype(np.uint32))
            if table.counted:
                distinct = np.zeros(len(items), np.int32)
                count_listed_codes(codes.data, cursor.data, len(items), distinct.data)
                shard.append("1/distinct", np.maximum(distinct, 1).view(np.uint32))
            if several:
                shard.append("1/fails", fails.astype(np.uint32))
        return Task((start,), (stop,), counters, shard.write(self._run_dir, shard_name("found")))

    def _choose(self, start: int, stop: int, most_rows: int) -> tuple[int, np.ndarray]:
        """Where the task ends, and its rare items with their supports and failed conditions."""
        found, listed = [], 0
        for first, support, fails in item_failures(
            self._table, self._conditions, self._check, start
        ):
            at = np.flatnonzero(((support > 0) & (fails != 0))[: stop - first])
            fitting = np.searchsorted(listed + np.cumsum(support[at]), most_rows) + 1
            if fitting < len(at):
                stop, at = first + int(at[fitting]), at[:fitting]
            found.append(np.stack([first + at, support[at], fails[at]]))
            listed += int(support[at].sum())
            if first + len(support) >= stop:
                break
        return stop, np.concatenate(found, axis=1)
