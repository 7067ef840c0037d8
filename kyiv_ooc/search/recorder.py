"""Emptying the kernels' output buffers into a task's two shards (see docs/format.md)."""

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.search.engine import Engine
from kyiv_ooc.search.kernels import state
from kyiv_ooc.search.work import PassSpec
from kyiv_ooc.store.found import ExposureWriter
from kyiv_ooc.store.manifest import Counters, LevelPart, Position, Task, shard_name
from kyiv_ooc.store.shard import ShardBuilder, narrowest
from kyiv_ooc.system.memory import untouched


def size_buffers(output: state.Buffers, spec: PassSpec, room: int) -> None:
    """Give each size empty buffers for `room` itemsets."""
    usual_shared = np.arange(spec.base, spec.last_size, dtype=np.uint8)
    output.update(room=room, shared=np.repeat(usual_shared, room))
    for name in ("items", "supports", "distinct", "fails", "rows"):
        setattr(output, name, untouched(len(usual_shared) * room, np.int32))


class Recorder:
    """Collects one task's output, compressed."""

    def __init__(self, search: state.Search, engine: Engine, spec: PassSpec, start: Position):
        self._search, self._engine, self._spec = search, engine, spec
        chunk_bytes = engine.context.tuning.chunk_bytes
        self.found, self.level = ShardBuilder(chunk_bytes), ShardBuilder(chunk_bytes)
        self._exposure = ExposureWriter(self.found, engine.table.rows)
        self.entries = self.nodes = self._largest = 0
        self._parent = start[0]
        self._support_type = narrowest(max(part.largest_support for part in spec.levels[-1]))
        output = search.output
        output.update(entry_count=0, node_count=0)
        for totals in (output.counters, output.involvement, output.failures):
            np.asarray(totals)[:] = 0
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
        """Empty the buffers, and enlarge them if the kernel's next nodes would still not fit."""
        output = self._search.output
        self.drain()
        if output.needed > output.room:
            size_buffers(output, self._spec, output.needed)

    def note_exposure(self, begin: int, end: int) -> None:
        """Record the rows at risk that the kernel has marked among these nodes of the window."""
        marks = np.asarray(self._search.output.exposure)
        row_of = np.asarray(self._search.window.tag)
        length = self._engine.context.tuning.piece_length
        for at in range(begin, end, length):
            nodes = at + np.flatnonzero(marks[at : min(at + length, end)] != 0)
            self._exposure.add(row_of[nodes], -marks[nodes])

    def drain(self) -> None:
        output = self._search.output
        if output.overflowed:
            raise InputError(
                "So many columns are copies of each other that the itemsets number over 2^62. "
                "Leave the copies out with --exclude, or lower --kmax."
            )
        for stream, size in enumerate(range(self._spec.base + 1, self._spec.last_size + 1)):
            if output.itemset_count[stream]:
                self._drain_itemsets(stream, size)
        if output.entry_count:
            self._drain_level()

    def _drain_itemsets(self, stream: int, size: int) -> None:
        task, output, rows = self._search.task, self._search.output, self._engine.table.rows
        at, itemsets = stream * output.room, output.itemset_count[stream]

        def append(name: str, buffer: memoryview, count: int, largest: int) -> None:
            values = np.asarray(buffer)[at : at + count]
            self.found.append(f"{size}/{name}", values, narrowest(largest))

        append("shared", output.shared, itemsets, size)
        append("items", output.items, output.item_count[stream], len(self._engine.items) - 1)
        append("rows", output.rows, output.row_count[stream], rows - 1)
        conditions = self._search.conditions
        if conditions.columns:
            append(
                "distinct", output.distinct, itemsets, rows if conditions.count > 1 else task.tau
            )
        if conditions.count > 1:
            append("fails", output.fails, itemsets, (1 << conditions.count) - 1)
        if task.many_rows:
            append("support", output.supports, itemsets, rows if conditions.columns else task.tau)
        np.asarray(output.shared)[at : at + itemsets] = size - 1
        for name in state.COUNTS_BY_SIZE:
            getattr(output, name)[stream] = 0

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
        return table[self._spec.base + 1 : self._spec.last_size + 1].tolist()

    def finish(self, start: Position, stop: Position) -> Task:
        """Take the last that the task needs from the kernels' buffers."""
        self.drain()
        task = Task(start, stop, self.counters(), unverified=self._spec.unverified)
        items, table = self._engine.items, self._engine.table
        if table.columns:
            output, sizes = self._search.output, len(task.counters)
            failures = np.asarray(output.failures).reshape(sizes, -1)
            for at, by_item in enumerate(np.asarray(output.involvement).reshape(sizes, -1)):
                self.found.append("involvement", items.by_column(by_item, table).view(np.uint64))
                if len(self._engine.conditions) > 1:
                    self.found.append("involvement", failures[at].view(np.uint64))
        if self._spec.stores:
            childless = task.stop[0] - self._parent
            self.level.append("start", np.full(childless, self.entries, np.uint32))
            for name in ("entry", "first", "support"):
                self.level.append(name, np.empty(0, np.uint8))
        return task

    def write(self, task: Task) -> Task:
        """Write the finished task's shards."""
        run_dir = self._engine.context.run_dir
        if any(size.itemsets for size in task.counters):
            self._exposure.finish()
            task = task._replace(found=self.found.write(run_dir, shard_name("found")))
        if self._spec.stores and task.stop > task.start:
            file = self.level.write(run_dir, shard_name(f"level{self._spec.base + 1}"))
            parents = task.stop[0] - task.start[0]
            task = task._replace(
                level=LevelPart(file, parents, self.entries, self.nodes, self._largest)
            )
        return task
