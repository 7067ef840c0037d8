"""One thread's work on one pass: allocating its state, and running and serving the kernel.

The kernel's output buffers are emptied into a task's two shards (see docs/format.md).
"""

import contextlib
import time
from collections.abc import Callable

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.jit.lanes import LANES, MASKS
from kyiv_ooc.search.engine import Engine
from kyiv_ooc.search.kernels import state
from kyiv_ooc.search.kernels.conditions import new_conditions
from kyiv_ooc.search.kernels.walk import advance
from kyiv_ooc.search.prefix_tree import Check, Roots
from kyiv_ooc.search.work import PassSpec
from kyiv_ooc.store.found import ExposureWriter
from kyiv_ooc.store.manifest import Counters, LevelPart, Position, Task, shard_name
from kyiv_ooc.store.shard import ShardBuilder, narrowest
from kyiv_ooc.system.budget import require_memory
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


_FIRST_CALL_WORK = 1 << 20
"""Calls start short and double, so that a trial of a few milliseconds can end on time."""


class Meter:
    """Where one task's time went."""

    def __init__(self, trial: bool) -> None:
        # A trial is too short to average out the moments when this thread was not running.
        self.clock = time.thread_time if trial else time.perf_counter
        self.setup_seconds = 0.0
        """Getting to the first node, and loading rows: a longer task would take no more."""
        self.kernel_seconds = 0.0
        self.work = 0
        self.shared_work = 0
        """The part of `work` that many leaves share, however few of them were extended."""

    @property
    def leaf_seconds(self) -> float:
        return self.kernel_seconds * (1 - self.shared_work / max(1, self.work))


class Walker:
    """One thread's kernel state for one pass."""

    def __init__(self, engine: Engine, spec: PassSpec, check: Check) -> None:
        self.spec, self._engine, self._check = spec, engine, check
        self._call_work = engine.context.tuning.call_work
        self._cache = engine.cache_for(spec)
        self.search = _new_search(engine, spec)
        self.search.update(trie=self._cache.view(check), window=engine.windows.empty)
        # Siblings in many blocks need more pages at once than a small cache may have.
        self.search.siblings.spread = engine.classes.blocks if self._cache.holds_all else 1
        self._borrowed = contextlib.ExitStack()
        self._first_root = 0

    def begin_task(self, start: Position, trial: bool) -> None:
        self.meter, self._trial = Meter(trial), trial
        self.recorder = Recorder(self.search, self._engine, self.spec, start)

    def borrow_rows(self, roots: Roots) -> None:
        began = time.perf_counter()
        self.return_rows()
        window = self._borrowed.enter_context(self._engine.windows.borrow(roots, self._check))
        self.search.window, self.search.output.exposure = window, untouched(len(window.tag))
        self.meter.setup_seconds += time.perf_counter() - began

    def return_rows(self) -> None:
        self.search.window, self.search.output.exposure = self._engine.windows.empty, untouched(0)
        self._borrowed.close()

    def root_at(self, leaf: int) -> int:
        """The first root whose rows a walk from this leaf needs. No rows may be borrowed."""
        self.walk((leaf,), (leaf + 1,), lambda: True)
        return self.search.stack.path[0]

    def walk(self, start: Position, stop: Position, enough: Callable[[], bool]) -> Position:
        """Extend the nodes from `start`, until `stop` or `enough`. Returns the position reached.

        It also ends at a large root, or at any root whose rows a trial or a stretch lacks.
        """
        search, stack, meter = self.search, self.search.stack, self.meter
        for name, (leaf, *items) in (("start", start), ("stop", stop)):
            position = {
                "leaf": leaf,
                "length": len(items),
                "items": np.array([*items, 0], np.int64),
            }
            search.task.update(**{f"{name}_{key}": value for key, value in position.items()})
        self._drop_tables()
        quota, misses, full_at = min(self._call_work, _FIRST_CALL_WORK), 0, None
        stack.update(depth=-1, leaf=start[0], work=0, shared_work=0, quota=quota)
        while (status := self._advance()) != state.DONE:
            if status == state.NEEDS_PAGE:
                misses, began = misses + 1, time.perf_counter()
                # If one node needs more pages than the cache has, evicting would never end.
                self._cache.load(search.trie.missing, misses < 4 * self._cache.capacity)
                stack.quota -= self._call_work // 64
                meter.setup_seconds += 0 if meter.work else time.perf_counter() - began
            elif status == state.NEEDS_ROWS and not self._may_borrow():
                stop = (stack.leaf,)
                break
            elif status == state.NEEDS_ROWS:
                self._note_exposure()
                self.borrow_rows(self._engine.windows.around(stack.path[0]))
                self._first_root = stack.path[0]
            elif status == state.TABLES_FULL:
                if full_at == (full_at := self._position()):
                    self._refuse_tables()
                self._drop_tables()
            else:
                self._count_work()
                misses, quota = 0, min(self._call_work, 2 * quota)
                stack.quota = quota
                if status == state.OUTPUT_FULL:
                    self.recorder.make_room()
                if self._position() > start and enough():
                    stop = self._position()
                    break
        self._count_work()
        if not self._trial and search.sums.mode != state.ADDING:
            self._note_exposure()
        return stop

    def walk_in(
        self, window: state.Window, start: Position, stop: Position, enough: Callable[[], bool]
    ) -> Position:
        """Walk in a window of the caller's. While it adds to the sums, rows are only marked."""
        search, keep = self.search, self.search.task.keep
        self.return_rows()
        search.window, search.output.exposure = window, untouched(len(window.tag))
        self._first_root = search.sums.used = 0
        search.task.keep = keep and search.sums.mode != state.ADDING
        stop = self.walk(start, stop, enough)
        search.task.keep = keep
        return stop

    def _may_borrow(self) -> bool:
        is_large = not self._engine.tree.nodes[self.search.stack.path[0]]
        return not (is_large or self._trial or self.search.sums.mode)

    def _advance(self) -> int:
        with self._cache.reading(self.search.trie):
            clock = self.meter.clock()
            status = advance(self.search)
            self.meter.kernel_seconds += self.meter.clock() - clock
        return status

    def _count_work(self) -> None:
        stack = self.search.stack
        self.meter.work += stack.work
        self.meter.shared_work += stack.shared_work
        stack.update(work=0, shared_work=0)

    def _note_exposure(self) -> None:
        begin = self.search.window.begin
        self.recorder.note_exposure(begin[self._first_root], begin[self.search.stack.path[0] + 1])

    def _position(self) -> Position:
        """The node before which the walk has paused."""
        stack = self.search.stack
        return (stack.leaf, *stack.path[self.spec.base : stack.depth + 1])

    def _drop_tables(self) -> None:
        """Give up the conditional tables, which are built again as they are needed."""
        tables, sets = self.search.tables, self.search.row_sets
        for array in (tables.capacity, sets.found_for, sets.opened_for):
            np.asarray(array)[:] = 0
        tables.update(used=0, wanted=0)

    def _refuse_tables(self) -> None:
        tables, budget = self.search.tables, self._engine.context.mem_budget
        more = 8 * tables.wanted - 4 * tables.room  # the tables below this one need room too
        require_memory(budget, budget + more, "the rows that share one value of this table")


def _new_search(engine: Engine, spec: PassSpec) -> state.Search:
    """The kernel's state for one pass, apart from the trie and the window."""
    context, tuning = engine.context, engine.context.tuning
    conditions = new_conditions(engine.conditions, context.table.rows)
    task = state.TaskSpec(
        stored=spec.base,
        first_size=spec.base + 1 if spec.unverified else spec.first_size,
        last_size=spec.last_size,
        tau=min(context.tau, context.table.rows),
        many_rows=conditions.columns > 0 or context.tau > 1,
        store=spec.stores,
        skip=spec.skips,
        unverified=spec.unverified,
        keep=context.keep or spec.unverified,
        bounds=context.bounds and not conditions.columns,  # they add and subtract rows
        is_long=spec.leaves > tuning.long_pass_leaves,
        witness_entries=tuning.witness_entries,
    )
    height, sizes, blocks = spec.last_size + 1, spec.last_size - spec.base, engine.classes.blocks
    items, room, rows = blocks * LANES, engine.plan.table_bytes // 4, engine.most_rows
    most = int(np.clip(tuning.sibling_items // (items * (task.tau if task.keep else 1)), 1, LANES))
    most = 1 if conditions.columns else most  # rows are joined by code for one sibling at a time

    saved = min(room // 8, tuning.saved_table_cells) if spec.skips and not spec.unverified else 0
    tables = state.Tables.zeros(
        state.ROOT + height,
        cells=room + blocks + 2 * LANES,
        word_of=(state.ROOT + height) * blocks,
        **dict.fromkeys(("origin", "holders", "saved_at", "saved_rows"), items),
        room=room - saved,
        saving_room=saved,
        least_gain=tuning.table_work,
    )
    sets, stride = height * (height if spec.skips else 1), rows // LANES + 2
    row_sets = state.RowSets.zeros(sets, entries=sets * stride, stride=stride, listed=rows + LANES)
    siblings = state.Siblings.zeros(
        max(most * blocks + MASKS, 2 * spec.base * LANES),
        most=most,
        common=items + blocks,
        most_stamps=tuning.most_stamps,
    )
    lane_slots = 1 + blocks + MASKS  # a row's tag and words, and a vector that passes their end
    slots, pairs = most * lane_slots, rows + tuning.spare_pairs
    counter = state.Counter.zeros(
        slots * LANES,
        code_rows=4 * pairs + 4,
        most_pairs=pairs,
        lane_slots=lane_slots,
        slots=slots,
        **{
            name: state.Selection.zeros(pairs + 2 * LANES)
            for name in ("prefix", "subset", "by_code")
        },
    )
    level_room = max(tuning.buffer_room, most * items) if spec.stores else 0
    output = state.Buffers.zeros(
        level_room,
        level_room=level_room,
        counters=(height + 1) * state.COUNTERS,
        involvement=sizes * items,
        failures=sizes * conditions.count,
        previous=sizes * height,
        **dict.fromkeys(state.COUNTS_BY_SIZE, sizes),
    )
    by_item = dict.fromkeys(("counts", "items", "supports", "least_before"), height * items + LANES)
    size_buffers(output, spec, tuning.buffer_room // sizes if task.keep else 0)
    return state.Search(
        task=task,
        conditions=conditions,
        items=engine.classes,
        tables=tables,
        row_sets=row_sets,
        siblings=siblings,
        counter=counter,
        stack=state.Stack.zeros(height**2, height=height, children=height * blocks + 1, **by_item),
        sums=state.Sums(),
        output=output,
    )
