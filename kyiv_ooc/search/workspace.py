"""One thread's buffers: allocating the kernels' state, and resetting it for each walk."""

import numpy as np

from kyiv_ooc.compiling.lanes import LANES
from kyiv_ooc.search.kernels import state
from kyiv_ooc.search.memory import Shape
from kyiv_ooc.search.page_cache import to_fill, untouched
from kyiv_ooc.search.work import Context, Sweep
from kyiv_ooc.store.manifest import Position
from kyiv_ooc.table.encoded import EncodedTable

# In a long pass, a group of fewer rows is quicker to count than to test with the Corollary.
_MANY_LEAVES = 100_000
_COROLLARY_SUPPORT = 2048


def make_alphabet(shape: Shape, table: EncodedTable) -> state.Alphabet:
    items, padded = shape.items, shape.items.blocks * LANES
    column, twins = np.arange(padded, dtype=np.int32), np.ones(padded, np.int32)
    if table.columns:
        column[: len(items)] = table.column_of(items.first_members)
    twins[: len(items)] = np.diff(items.member_start)
    has_twins = np.packbits(twins > 1, bitorder="little").view("<u4").astype(np.int64)
    return state.Alphabet(
        blocks=items.blocks,
        any_twins=has_twins.any(),
        column=column,
        cells_below=((np.cumsum(items.support) - items.support) // shape.rows).astype(np.int32),
        twins=twins,
        has_twins=has_twins,
    )


def new_search(
    shape: Shape, context: Context, sweep: Sweep, alphabet: state.Alphabet
) -> state.Search:
    """State for one pass, apart from what depends on the rows at hand."""
    height, blocks, sizes = sweep.last_size + 1, alphabet.blocks, sweep.last_size - sweep.base

    def ints(length: int = height) -> np.ndarray:
        return np.zeros(length, np.int64)

    by_depth = "path support frame row_words child_entries next_entry next_mask next_rank node"
    by_depth += " first_child"
    stack = state.Stack(
        height=height,
        children=untouched(height * blocks + 1, np.int64),
        counts=untouched(height * blocks * LANES, np.int32),
        cursor=ints(height**2),
        subset_lists=untouched(2 * sweep.base * blocks * LANES, np.int64),
        subset_entry=ints(sweep.base * blocks),
        first_block=ints(LANES),
        common=ints(2 * blocks),
        cell_tally=untouched(blocks * LANES, np.int64),
        rare=ints(blocks + 1),
        rare_tally=ints(blocks + 1),
        scratch=ints(LANES),
        **{name: ints() for name in by_depth.split()},
    )
    level_room = max(context.tuning.buffer_room, blocks * LANES) if sweep.stores else 0
    output = state.Output(
        counters=ints((height + 1) * state.COUNTERS),
        involvement=untouched(sizes * blocks * LANES, np.int64),
        previous=ints(sizes * height),
        level_room=level_room,
        entries=untouched(level_room, np.int64),
        entry_parent=untouched(level_room, np.int64),
        node_supports=untouched(level_room, np.int32),
        **{name: ints(sizes) for name in ("itemset_count", "item_count", "row_count")},
    )
    search = state.Search(
        task=state.Task(
            stored=sweep.base,
            first_size=sweep.first_size,
            last_size=sweep.last_size,
            tau=shape.tau,
            store=sweep.stores,
            keep=context.keep,
            bounds=context.bounds,
            corollary_from=_COROLLARY_SUPPORT if sweep.leaves > _MANY_LEAVES else 0,
        ),
        alphabet=alphabet,
        frames=state.Frames(
            slot=np.full(blocks, -1, np.int32),
            blocks=np.zeros(blocks, np.int32),
            **{name: ints() for name in ("words", "bits_at", "bits_end", "words_before")},
        ),
        stack=stack,
        proofs=_new_proofs(height, shape.words if sweep.skips else 0),
        tally=state.Tally(counts=np.zeros(1, np.int32), witnesses=np.zeros(1, np.int32)),
        output=output,
    )
    size_buffers(search, context.tuning.buffer_room // sizes if context.keep else 0)
    return search


def _new_proofs(height: int, words: int) -> state.Proofs:
    used = np.tri(height, k=-2, dtype=np.int64).ravel()
    room = int(used.sum()) * words + 1
    return state.Proofs(
        ready=np.zeros(height, np.int64),
        at=(np.cumsum(used) - used) * words,
        words=np.zeros(height**2, np.int64),
        index=untouched(room, np.int32),
        bits=untouched(room, np.int64),
    )


def size_buffers(search: state.Search, room: int) -> None:
    """Give each size empty buffers for `room` itemsets."""
    task = search.task
    usual_shared = np.arange(task.stored, task.last_size, dtype=np.uint8)
    search.output.update(room=room, shared=np.repeat(usual_shared, room))
    for name in ("items", "supports", "rows"):
        setattr(search.output, name, untouched(len(usual_shared) * room, np.int32))


def size_frames(search: state.Search, most_rows: int, frame_bytes: int) -> None:
    """Make room for row sets of up to `most_rows` rows, and for that much in frames."""
    words, sizes = most_rows // 64 + 1, search.task.last_size - search.task.stored
    height = search.stack.height
    search.stack.update(
        row_stride=words,
        row_list=untouched(words * 64, np.int32),
        row_index=untouched(height * words, np.int32),
        row_bits=untouched(height * words, np.int64),
    )
    search.frames.update(
        bits=to_fill(frame_bytes // 8, np.int64),
        bits_room=frame_bytes // 8,
        row_numbers=untouched(3 * words * 64, np.int32),
        row_room=3 * words * 64,
        marked=untouched(3 * words * sizes, np.int64),
    )


def begin_walk(search: state.Search, start: Position, stop: Position, counting: int) -> None:
    search.task.update(counting=counting)
    for name, position in (("start", start), ("stop", stop)):
        setattr(search.task, f"{name}_leaf", position[0])
        setattr(search.task, f"{name}_length", len(position) - 1)
        setattr(search.task, f"{name}_items", np.array([*position[1:], 0], np.int64))
    search.stack.depth = -1
    search.tally.update(used=0, unsettled=0)


def position_of(search: state.Search) -> Position:
    """The node before which the walk has paused."""
    return (search.stack.leaf, *search.stack.path[search.task.stored : search.stack.depth + 1])
