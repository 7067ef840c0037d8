"""Extending the leaves of *large* roots, whose rows do not fit in memory together.

A task's leaves are walked once for each *stretch* of the prefix tree. Supports add up over the
stretches, and a candidate that is frequent in one of them is frequent in the table. The rows that
hold any other candidate are kept. A last walk over only those rows then finds the rare candidates
as usual. `kernels/sums.py` is the kernel's side of this.

This needs every candidate before the first row is read, so the pass cannot be a skipping one.
"""

import time
from collections.abc import Callable

import numpy as np

from kyiv_ooc.errors import ResourceError
from kyiv_ooc.search.engine import Engine
from kyiv_ooc.search.kernels.state import ADDING, CONCLUDING, UNUSED, Window
from kyiv_ooc.search.prefix_tree import Check
from kyiv_ooc.search.walker import Walker
from kyiv_ooc.search.work import Assignment
from kyiv_ooc.store.manifest import Position
from kyiv_ooc.system.memory import untouched

_SCANS = 4
"""A task may count for so many times as long as it takes to read the tree."""


def walk_large_roots(walker: Walker, engine: Engine, task: Assignment, check: Check) -> Position:
    """Walk a task that starts at a large root, and return the position that it has reached."""
    root, search = walker.search.stack.path[0], walker.search
    small = np.flatnonzero(np.append(engine.tree.nodes[root:], 1))
    search.sums.end_root = root + small[0]
    began, counted = time.perf_counter(), walker.meter.kernel_seconds
    try:
        while not task.spec.skips:
            stop, kept = _add_up(walker, engine, task, root, check)
            if kept is not None:
                search.sums.mode = CONCLUDING
                return walker.walk_in(_window_of(kept, engine), task.start, stop, lambda: False)
            if task.stop[0] == task.start[0] + 1:
                break
            task = task._replace(stop=((task.start[0] + stop[0] + 1) // 2,))
    finally:
        walker.meter.setup_seconds += time.perf_counter() - began
        walker.meter.setup_seconds -= walker.meter.kernel_seconds - counted
        search.sums.update(mode=UNUSED, end_root=0, passed=untouched(0, np.int32))
        search.sums.counts = untouched(0, np.int32)
    raise ResourceError(
        "The memory budget is too small for the rows at risk that share one combination of "
        "values. Raise --mem-budget and run the command again; finished work is kept."
    )


def _add_up(
    walker: Walker, engine: Engine, task: Assignment, root: int, check: Check
) -> tuple[Position, np.ndarray | None]:
    """Fill in the sums, for as many leaves as time and memory allow in the first stretch.

    Returns where those leaves stop, and the kept rows, or None if the rows are too many.
    """
    search, tree, sums, meter = walker.search, engine.tree, walker.search.sums, walker.meter
    room, group = engine.plan.stretch_bytes // 8, search.siblings.most * search.items.blocks
    sums.room = max(room // (4 + 128 * task.spec.stores), 2 * group)
    sums.passed = untouched(sums.room, np.int32)
    sums.counts = untouched(32 * sums.room * task.spec.stores, np.int32)
    kept, stop = _marked_rows(engine.windows.empty, untouched(0).data, engine), task.stop
    most = min(engine.most_rows // 2, room // kept.itemsize)
    if stop[0] > task.start[0] + 1:
        most = min(most, engine.context.tuning.root_rows)
    seconds, began = max(task.seconds, _SCANS * tree.scan_seconds), meter.kernel_seconds

    def add(window: Window, counts: bool, enough: Callable[[], bool]) -> Position:
        sums.update(mode=ADDING, adds_counts=counts, open=0)
        return walker.walk_in(window, task.start, stop, enough)

    def marked() -> int:
        return int(np.count_nonzero(search.output.exposure))

    def has_enough_leaves() -> bool:
        overdue = meter.kernel_seconds - began > seconds * share
        return overdue or sums.used + group > sums.room or marked() > most // 2

    roots = np.arange(root, sums.end_root)
    stretches = tree.stretches(lambda: roots, 4 * room, engine.most_rows // 2, check)
    for number, (window, share) in enumerate(stretches):  # noqa: B007
        stop = add(window, task.spec.stores, (lambda: False) if number else has_enough_leaves)
        roots = roots[roots <= search.stack.path[0]]
        if marked() > most:
            return stop, None
        kept = np.concatenate([kept, _marked_rows(window, search.output.exposure, engine)])
        if len(kept) > most:  # together they may show that many more candidates are frequent
            add(window := _window_of(kept, engine), False, lambda: False)
            if marked() > most:
                return stop, None
            kept = _marked_rows(window, search.output.exposure, engine)
        if not (sums.open or task.spec.stores):
            break
    return stop, kept


def _marked_rows(window: Window, marks: memoryview, engine: Engine) -> np.ndarray:
    """A copy of the window's marked rows, as records with room for the longest path."""
    nodes, columns = np.flatnonzero(marks), engine.tree.columns
    path_bytes = min(engine.table.widest, len(engine.items)) * window.cell_width
    fields = [("root", "i4"), ("tag", "i4"), ("codes", "i4", columns), ("path", "u1", path_bytes)]
    rows = np.empty(len(nodes), fields)
    rows["root"] = np.searchsorted(window.begin, nodes, side="right") - 1
    rows["tag"] = np.asarray(window.tag)[nodes]
    rows["codes"] = np.asarray(window.codes).reshape(len(window.tag), columns)[nodes]
    starts = np.asarray(window.path)[nodes] * np.int64(window.cell_width)
    for byte in range(path_bytes):
        rows["path"][:, byte] = np.take(window.cells, starts + byte, mode="clip")
    return rows


def _window_of(rows: np.ndarray, engine: Engine) -> Window:
    rows, width = rows[np.argsort(rows["root"], kind="stable")], engine.tree.cell_width
    return Window(
        begin=np.searchsorted(rows["root"], np.arange(len(engine.items) + 1)).astype(np.int32),
        path=np.arange(len(rows), dtype=np.int32) * (rows["path"].shape[1] // width),
        tag=rows["tag"].copy(),
        codes=rows["codes"].flatten(),
        cells=np.append(rows["path"], np.zeros(8, np.uint8)),
        cell_width=width,
    )
