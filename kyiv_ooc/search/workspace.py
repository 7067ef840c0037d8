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


def item_classes(items: Items) -> state.ItemClasses:
    size = np.ones(items.blocks * LANES, np.int32)
    size[: len(items)] = np.diff(items.member_start)
    shared = np.packbits(size > 1, bitorder="little").view(np.int32)
    return state.ItemClasses(blocks=items.blocks, size=size, shared=shared)


def new_search(
    context: Context,
    spec: PassSpec,
    classes: state.ItemClasses,
    conditions: list[Condition],
    most_rows: int,
    frame_bytes: int,
) -> state.Search:
    """State for one pass, apart from the trie and the window. No frame has over `most_rows`."""
    coded, tuning = any(each.column for each in conditions), context.tuning
    task = state.TaskSpec(
        stored=spec.base,
        first_size=spec.base + 1 if spec.unverified else spec.first_size,
        last_size=spec.last_size,
        tau=min(context.tau, context.table.rows),
        many_rows=coded or context.tau > 1,
        store=spec.stores,
        skip=spec.skips,
        unverified=spec.unverified,
        keep=context.keep or spec.unverified,
        bounds=context.bounds and not coded,  # they add and subtract rows
        is_long=spec.leaves > tuning.long_pass_leaves,
        witness_entries=tuning.witness_entries,
    )
    height, blocks = spec.last_size + 1, classes.blocks
    rows_of_one = blocks * LANES * (task.tau if task.keep else 1)  # those of a sibling's itemsets
    siblings = 1 if coded else min(max(tuning.sibling_items // rows_of_one, 1), LANES)
    saving_room = min(frame_bytes // 32, tuning.saved_table_cells) * (
        spec.skips and not spec.unverified
    )
    search = state.Search(
        task=task,
        conditions=new_conditions(conditions, context.table.rows),
        items=classes,
        tables=_new_tables(height, blocks, frame_bytes // 4, saving_room),
        row_sets=_new_row_sets(height, most_rows, spec.skips),
        siblings=_new_siblings(blocks, siblings, spec.base, tuning.most_stamps),
        counter=_new_counter(blocks, siblings, most_rows + tuning.spare_pairs, conditions),
        stack=_new_stack(height, blocks),
        sums=state.Sums(),
        output=_new_buffers(spec, blocks, siblings, tuning.buffer_room, len(conditions)),
    )
    sizes = spec.last_size - spec.base
    size_buffers(search, context.tuning.buffer_room // sizes if task.keep else 0)
    return search


def _ints(length: int) -> np.ndarray:
    return np.zeros(length, np.int64)


def _new_tables(height: int, blocks: int, room: int, saving_room: int) -> state.Tables:
    by_table = ("place", "capacity", "at", "rows", "chunks", "width", "marks")
    count = state.ROOT + height
    return state.Tables(
        cells=untouched(room + blocks + 2 * LANES, np.int32),
        room=room - saving_room,
        word_of=np.zeros(count * blocks, np.int32),
        origin=_ints(blocks),
        holders=untouched(blocks * LANES, np.int32),
        saving_room=saving_room,
        saved_at=untouched(blocks * LANES, np.int64),
        saved_rows=untouched(blocks * LANES, np.int64),
        **{name: _ints(count) for name in by_table},
    )


def _new_row_sets(height: int, most_rows: int, skips: bool) -> state.RowSets:
    count, stride = height * (height if skips else 1), most_rows // LANES + 2
    return state.RowSets(
        entries=untouched(count * stride, np.int64),
        stride=stride,
        listed=untouched(most_rows + LANES, np.int32),
        opened_for=_ints(height),
        share_left=_ints(height),
        **{name: _ints(count) for name in ("length", "rows", "table", "found_for")},
    )


def _new_siblings(blocks: int, most: int, stored: int, most_stamps: int) -> state.Siblings:
    lists = ("candidates", "children", "rare")
    return state.Siblings(
        most=most,
        subset_lists=_ints(2 * stored * LANES),
        common=untouched((1 + LANES) * blocks, np.int64),
        most_stamps=most_stamps,
        **{name: _ints(most * blocks + MASKS) for name in lists},
    )


def _new_counter(
    blocks: int, siblings: int, most_rows: int, conditions: list[Condition]
) -> state.Counter:
    lane_slots = 1 + blocks + MASKS  # a row's tag and words, and a vector that passes their end
    slots = siblings * lane_slots
    selections = ("prefix", "subset", "by_code")
    digits = min(max(each.least for each in conditions).bit_length(), LANES)
    return state.Counter(
        code_rows=untouched(4 * most_rows + 4, np.int32),
        most_pairs=most_rows,
        pair_ends=_ints(LANES + 1),
        lane_slots=lane_slots,
        slots=slots,
        digits=untouched(digits * slots, np.int32),
        passed=np.zeros(len(conditions) * slots, np.int32),
        **{name: np.zeros(slots, np.int32) for name in ("in_single", "frequent", "wanted")},
        **{name: untouched(slots * LANES, np.int32) for name in ("counts", "distinct", "tally")},
        **{
            name: state.Selection(pairs=untouched(most_rows + 2 * LANES, np.int64))
            for name in selections
        },
    )


def _new_stack(height: int, blocks: int) -> state.Stack:
    by_depth = "path visit support child_entries child_count child_supports"
    by_depth += " next_rank together node first_child"
    by_item = ("counts", "items", "supports", "least_before")
    return state.Stack(
        height=height,
        children=untouched(height * blocks + 1, np.int64),
        cursor=_ints(height**2),
        **{name: untouched((height * blocks + 1) * LANES, np.int32) for name in by_item},
        **{name: _ints(height) for name in by_depth.split()},
    )


def _new_buffers(
    spec: PassSpec, blocks: int, siblings: int, room: int, conditions: int
) -> state.Buffers:
    sizes = spec.last_size - spec.base
    level_room = max(room, siblings * blocks * LANES) if spec.stores else 0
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


def drop_tables(search: state.Search) -> None:
    """They are built again as they are needed."""
    for array in (search.tables.capacity, search.row_sets.found_for, search.row_sets.opened_for):
        np.asarray(array)[:] = 0
    search.tables.update(used=0, wanted=0)


def begin_walk(search: state.Search, start: Position, stop: Position) -> None:
    for name, position in (("start", start), ("stop", stop)):
        setattr(search.task, f"{name}_leaf", position[0])
        setattr(search.task, f"{name}_length", len(position) - 1)
        setattr(search.task, f"{name}_items", np.array([*position[1:], 0], np.int64))
    search.stack.update(depth=-1, leaf=start[0])
    drop_tables(search)


def position_of(search: state.Search) -> Position:
    """The node before which the walk has paused."""
    return (search.stack.leaf, *search.stack.path[search.task.stored : search.stack.depth + 1])
