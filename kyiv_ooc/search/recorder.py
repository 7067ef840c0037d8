"""Emptying the kernels' output buffers into a unit's two shards (see docs/format.md)."""

from pathlib import Path

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.search.kernels import state
from kyiv_ooc.search.memory import Shape
from kyiv_ooc.search.page_cache import narrowest, untouched
from kyiv_ooc.search.work import Sweep
from kyiv_ooc.search.workspace import size_buffers
from kyiv_ooc.store.manifest import Counters, LevelPart, Position, Unit, shard_name
from kyiv_ooc.store.shard import ShardBuilder

_ITEMS_AT_ONCE = 1 << 16


class Recorder:
    """Collects one unit's output, compressed."""

    def __init__(
        self, search: state.Search, shape: Shape, sweep: Sweep, start: Position, chunk_bytes: int
    ) -> None:
        self._search, self._shape, self._sweep = search, shape, sweep
        self.found, self.level = ShardBuilder(chunk_bytes), ShardBuilder(chunk_bytes)
        self.entries = self.nodes = self._largest = 0
        self._parent = start[0]
        self._support_type = narrowest(max(part.largest_support for part in sweep.levels[-1]))
        output = search.output
        output.update(exposure=untouched(shape.rows), entry_count=0, node_count=0)
        for array in (output.counters, output.involvement, search.frames.words):
            np.asarray(array)[:] = 0
        np.asarray(output.previous)[:] = -1

    @property
    def nbytes(self) -> int:
        return self.found.nbytes + self.level.nbytes

    def jump_to(self, leaf: int) -> None:
        """A trial goes on somewhere else in the level."""
        if self._search.output.entry_count:
            self._drain_level()
        self._parent = leaf

    def make_room(self) -> None:
        """The kernel's next node does not fit."""
        output = self._search.output
        self.drain()
        if output.needed > output.room:
            size_buffers(self._search, output.needed)

    def drain(self) -> None:
        output, shape = self._search.output, self._shape
        if output.overflowed:
            raise InputError(
                "So many columns are copies of each other that the itemsets number over 2^62. "
                "Leave the copies out with --exclude, or lower --kmax."
            )
        for stream, size in enumerate(range(self._sweep.base + 1, self._sweep.last_size + 1)):
            if itemsets := output.itemset_count[stream]:
                at = stream * output.room
                shared = np.asarray(output.shared)[at : at + itemsets]
                self.found.append(f"{size}/shared", shared)
                shared[:] = size - 1
                items = np.asarray(output.items)[at : at + output.item_count[stream]]
                self.found.append(f"{size}/items", items, narrowest(len(shape.items) - 1))
                rows = np.asarray(output.rows)[at : at + output.row_count[stream]]
                self.found.append(f"{size}/rows", rows, narrowest(shape.rows - 1))
                if shape.tau > 1:
                    supports = np.asarray(output.supports)[at : at + itemsets]
                    self.found.append(f"{size}/support", supports, narrowest(shape.tau))
                output.itemset_count[stream] = output.item_count[stream] = 0
                output.row_count[stream] = 0
        if output.entry_count:
            self._drain_level()

    def _drain_level(self) -> None:
        output = self._search.output
        entries = np.asarray(output.entries)[: output.entry_count]
        parents = np.asarray(output.entry_parent)[: output.entry_count]
        supports = np.asarray(output.node_supports)[: output.node_count]
        # A parent's start is the index of the first entry of that parent or a later one.
        indexes = np.arange(self.entries, self.entries + len(entries), dtype=np.uint32)
        self.level.append("start", np.repeat(indexes, np.diff(parents, prepend=self._parent - 1)))
        self.level.append("entry", entries.view(np.uint64))
        children = np.bitwise_count(entries.astype(np.uint32))
        self.level.append("first", self.nodes + np.cumsum(children, dtype=np.uint32) - children)
        self.level.append("support", supports, self._support_type)
        self._parent = int(parents[-1]) + 1
        self.entries += len(entries)
        self.nodes += len(supports)
        self._largest = max(self._largest, int(supports.max()))
        output.update(entry_count=0, node_count=0)

    def counters(self) -> tuple[Counters, ...]:
        return tuple(Counters(*size[: state.PROOF_WORK]) for size in self._by_size())

    def proof_work(self) -> list[int]:
        return [size[state.PROOF_WORK] for size in self._by_size()]

    def _by_size(self) -> list[list[int]]:
        table = np.asarray(self._search.output.counters).reshape(-1, state.COUNTERS)
        return table[self._sweep.base + 1 : self._sweep.last_size + 1].tolist()

    def finish(self, unit: Unit, member_columns: np.ndarray, columns: int) -> None:
        """Take the last that the drained unit needs from the kernels' buffers."""
        if any(size.itemsets for size in unit.counters):
            self.found.append("exposure", np.asarray(self._search.output.exposure))
            if columns:
                self._add_involvement(member_columns, columns)
        if self._sweep.stores:
            childless = unit.stop[0] - self._parent
            self.level.append("start", np.full(childless, self.entries, np.uint32))
            for name in ("entry", "first", "support"):
                self.level.append(name, np.empty(0, np.uint8))

    def write(self, run_dir: Path, unit: Unit) -> Unit:
        """Write the finished unit's shards."""
        if any(size.itemsets for size in unit.counters):
            unit = unit._replace(found=self.found.write(run_dir, shard_name("found")))
        if self._sweep.stores and unit.stop > unit.start:
            file = self.level.write(run_dir, shard_name(f"level{self._sweep.base + 1}"))
            parents = unit.stop[0] - unit.start[0]
            unit = unit._replace(
                level=LevelPart(file, parents, self.entries, self.nodes, self._largest)
            )
        return unit

    def _add_involvement(self, member_columns: np.ndarray, columns: int) -> None:
        """Twins share their class's itemsets equally."""
        member_start = self._shape.items.member_start
        sizes = self._sweep.last_size - self._sweep.base
        for by_item in np.asarray(self._search.output.involvement).reshape(sizes, -1):
            by_column = np.zeros(columns, np.int64)
            for at in range(0, len(self._shape.items), _ITEMS_AT_ONCE):
                bounds = member_start[at : at + _ITEMS_AT_ONCE + 1]
                twins = np.diff(bounds)
                shares = np.repeat(by_item[at : at + len(twins)] // twins, twins)
                np.add.at(by_column, member_columns[bounds[0] : bounds[-1]], shares)
            self.found.append("involvement", by_column.view(np.uint64))
