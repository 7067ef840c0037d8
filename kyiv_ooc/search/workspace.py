"""One thread's buffers: allocating the kernels' state, and resetting it for each walk."""

import numpy as np

from kyiv_ooc.jit.lanes import LANES, MASKS
from kyiv_ooc.search.items import Items
from kyiv_ooc.search.kernels import state
from kyiv_ooc.search.kernels.conditions import new_conditions
from kyiv_ooc.search.work import Context, PassSpec
from kyiv_ooc.store.manifest import Position
from kyiv_ooc.system.memory import untouched
from kyiv_ooc.table.encoded import Condition

# In a long pass, a group of fewer rows is quicker to count than to test with the Corollary.
_MANY_LEAVES = 100_000
_COROLLARY_SUPPORT = 2048
_MOST_SAVED_CELLS = 8 << 20
MOST_SIBLING_ITEMS = 1 << 18
"""Siblings are extended together only as far as they have so many candidates."""


def item_classes(items: Items) -> state.ItemClasses:
    twins = np.ones(items.blocks * LANES, np.int32)
    twins[: len(items)] = np.diff(items.member_start)
    return state.ItemClasses(blocks=items.blocks, any_twins=twins.max() > 1, twins=twins)


def new_search(
    context: Context,
    spec: PassSpec,
    classes: state.ItemClasses,
    conditions: list[Condition],
    most_rows: int,
    frame_bytes: int,
) -> state.Search:
    """State for one pass, apart from the trie and the window. No frame has over `most_rows`."""
    coded = any(each.column for each in conditions)
    task = state.Task(
        stored=spec.base,
        first_size=spec.base + 1 if spec.draft else spec.first_size,
        last_size=spec.last_size,
        tau=min(context.tau, context.table.rows),
        many_rows=coded or context.tau > 1,
        store=spec.stores,
        skip=spec.skips,
        draft=spec.draft,
        keep=context.keep or spec.draft,
        bounds=context.bounds and not coded,  # they add and subtract rows
        corollary_from=_COROLLARY_SUPPORT if spec.leaves > _MANY_LEAVES else 0,
    )
    height, blocks = spec.last_size + 1, classes.blocks
    span = 1 if coded else _sibling_span(task, blocks)  # rows are joined for one sibling
    search = state.Search(
        task=task,
        conditions=new_conditions(conditions, context.table.rows),
        items=classes,
        frames=_new_frames(height, blocks, frame_bytes // 4, spec.skips and not spec.draft),
        row_sets=_new_row_sets(height, most_rows, spec.skips),
        siblings=_new_siblings(blocks, span, spec.base),
        counter=_new_counter(span * _slots_of(blocks), most_rows + LANES, conditions),
        stack=_new_stack(height, blocks),
        output=_new_buffers(spec, blocks, span, context.tuning.buffer_room, len(conditions)),
    )
    sizes = spec.last_size - spec.base
    size_buffers(search, context.tuning.buffer_room // sizes if task.keep else 0)
    return search


def _ints(length: int) -> np.ndarray:
    return np.zeros(length, np.int64)


def _new_frames(height: int, blocks: int, room: int, saves: bool) -> state.Frames:
    by_frame = ("place", "capacity", "at", "rows", "width", "chunk_marks")
    count = state.ROOT + height
    saving_room = min(room // 8, _MOST_SAVED_CELLS) if saves else 0
    return state.Frames(
        cells=untouched(room + blocks + 2 * LANES, np.int32),
        room=room - saving_room,
        word_of=np.zeros(count * blocks, np.int32),
        origin=_ints(blocks),
        saving_room=saving_room,
        saved_at=untouched(blocks * LANES, np.int64),
        saved_rows=untouched(blocks * LANES, np.int64),
        **{name: _ints(count) for name in by_frame},
    )


def _new_row_sets(height: int, most_rows: int, skips: bool) -> state.RowSets:
    count, stride = height * (height if skips else 1), most_rows // LANES + 2
    return state.RowSets(
        entries=untouched(count * stride, np.int64),
        stride=stride,
        opened_for=_ints(height),
        share_left=_ints(height),
        **{name: _ints(count) for name in ("length", "rows", "frame", "found_for")},
    )


def _sibling_span(task: state.Task, blocks: int) -> int:
    room = blocks * LANES * (task.tau if task.keep else 1)  # for one sibling's itemsets' rows
    return min(max(MOST_SIBLING_ITEMS // room, 1), LANES)


def _slots_of(blocks: int) -> int:
    """For each sibling: a row's tag and words, and room for a vector that passes their end."""
    return 1 + blocks + MASKS


def _new_siblings(blocks: int, span: int, stored: int) -> state.Siblings:
    lists = ("candidates", "unsure", "rare")
    return state.Siblings(
        span=span,
        first_slot=np.arange(LANES, dtype=np.int64) % span * _slots_of(blocks),
        subset_lists=_ints(2 * stored * LANES),
        subset_items=_ints(stored),
        subset_first=_ints(stored),
        common=_ints(2 * blocks),
        **{name: _ints(span * blocks + 1) for name in lists},
    )


def _new_counter(slots: int, most_rows: int, conditions: list[Condition]) -> state.Counter:
    selections = ("prefix", "subset", "by_code")
    digits = min(max(each.least for each in conditions).bit_length(), LANES)
    return state.Counter(
        code_rows=untouched(4 * most_rows, np.int32),
        slots=slots,
        digits=untouched(digits * slots, np.int32),
        passed=np.zeros(len(conditions) * slots, np.int32),
        **{name: np.zeros(slots, np.int32) for name in ("in_single", "frequent", "wanted")},
        **{name: untouched(slots * LANES, np.int32) for name in ("counts", "distinct", "tally")},
        **{name: state.Selection(rows=untouched(most_rows, np.int32)) for name in selections},
    )


def _new_stack(height: int, blocks: int) -> state.Stack:
    by_depth = "path visit support child_entries next_entry next_mask next_rank node first_child"
    return state.Stack(
        height=height,
        children=untouched(height * blocks + 1, np.int64),
        counts=untouched(height * blocks * LANES, np.int32),
        cursor=_ints(height**2),
        **{name: _ints(height) for name in by_depth.split()},
    )


def _new_buffers(
    spec: PassSpec, blocks: int, span: int, room: int, conditions: int
) -> state.Buffers:
    sizes = spec.last_size - spec.base
    level_room = max(room, span * blocks * LANES) if spec.stores else 0
    return state.Buffers(
        counters=_ints((spec.last_size + 2) * state.COUNTERS),
        involvement=untouched(sizes * blocks * LANES, np.int64),
        failures=_ints(sizes * conditions),
        previous=_ints(sizes * (spec.last_size + 1)),
        level_room=level_room,
        entries=untouched(level_room, np.int64),
        entry_parent=untouched(level_room, np.int64),
        node_supports=untouched(level_room, np.int32),
        **{name: _ints(sizes) for name in state.COUNTS_BY_SIZE},
    )


def size_buffers(search: state.Search, room: int) -> None:
    """Give each size empty buffers for `room` itemsets."""
    task = search.task
    usual_shared = np.arange(task.stored, task.last_size, dtype=np.uint8)
    search.output.update(room=room, shared=np.repeat(usual_shared, room))
    for name in ("items", "supports", "distinct", "fails", "rows"):
        setattr(search.output, name, untouched(len(usual_shared) * room, np.int32))


def drop_frames(search: state.Search) -> None:
    """They are built again as they are needed."""
    for array in (search.frames.capacity, search.row_sets.found_for, search.row_sets.opened_for):
        np.asarray(array)[:] = 0
    search.frames.update(used=0, wanted=0)


def begin_walk(search: state.Search, start: Position, stop: Position) -> None:
    for name, position in (("start", start), ("stop", stop)):
        setattr(search.task, f"{name}_leaf", position[0])
        setattr(search.task, f"{name}_length", len(position) - 1)
        setattr(search.task, f"{name}_items", np.array([*position[1:], 0], np.int64))
    search.stack.update(depth=-1, leaf=start[0])
    drop_frames(search)


def position_of(search: state.Search) -> Position:
    """The node before which the walk has paused."""
    return (search.stack.leaf, *search.stack.path[search.task.stored : search.stack.depth + 1])
