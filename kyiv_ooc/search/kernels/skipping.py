"""Past the stored levels (the paper's k* + delta): minimality is proved against the rows."""

from kyiv_ooc.compiling import lanes
from kyiv_ooc.compiling.jit import inlined, step
from kyiv_ooc.compiling.lanes import LANES
from kyiv_ooc.compiling.words import lowest, popcount, without_lowest
from kyiv_ooc.search.kernels.counting import count_block
from kyiv_ooc.search.kernels.frames import intersect
from kyiv_ooc.search.kernels.state import MASK, Search


@inlined
def forget_proofs(search: Search, depth: int) -> None:
    """The prefix's last item has changed, and with it every row set from `depth` down."""
    ready = search.proofs.ready
    for dropped in range(depth):
        ready[dropped] = min(ready[dropped], depth - 1)


@inlined
def _rows_without(search: Search, depth: int, dropped: int) -> int:
    """Build the rows of the prefix less one item, in the frame that was current before that item.

    Returns the place of that row set in the arrays of `proofs`.
    """
    stack, proofs = search.stack, search.proofs
    for step_depth in range(max(proofs.ready[dropped], dropped + 1) + 1, depth + 1):
        to = step_depth * stack.height + dropped
        if step_depth == dropped + 2:
            index, bits = stack.row_index, stack.row_bits
            at, words = dropped * stack.row_stride, stack.row_words[dropped]
        else:
            index, bits = proofs.index, proofs.bits
            at, words = proofs.at[to - stack.height], proofs.words[to - stack.height]
        frame, item = stack.frame[dropped], stack.path[step_depth - 1]
        proofs.words[to] = intersect(
            search, frame, item, index, bits, at, words, proofs.index, proofs.bits, proofs.at[to]
        )
    proofs.ready[dropped] = depth
    return depth * stack.height + dropped


@step
def prove_minimal(search: Search, depth: int, rare_entries: int) -> int:
    """Keep the rare candidates whose subsets are all frequent, as their two parents are."""
    stack, proofs = search.stack, search.proofs
    for dropped in range(depth - 2, -1, -1):
        place, kept = _rows_without(search, depth, dropped), 0
        frame, at, words = stack.frame[dropped], proofs.at[place], proofs.words[place]
        for offset in range(rare_entries):
            entry = stack.rare[offset]
            counts = count_block(
                search, frame, entry >> 32, proofs.index, proofs.bits, at, words, entry & MASK
            )
            entry &= ~lanes.at_most(counts, search.task.tau)
            stack.rare[kept] = entry
            kept += entry & MASK != 0
        rare_entries = kept
        if kept == 0:
            break
    return rare_entries


@step
def hopeless_children(search: Search, depth: int) -> int:
    """How many of the first children have nothing rare below them.

    A child is extended only by the children before it. While more than tau rows hold all of
    those at once, no choice among them can be rare.
    """
    stack, blocks = search.stack, search.alphabet.blocks
    index, bits, frame = stack.row_index, stack.row_bits, stack.frame[depth]
    at, words = depth * stack.row_stride, stack.row_words[depth]
    common, hopeless = at + stack.row_stride, 0
    for offset in range(stack.child_entries[depth]):
        entry = stack.children[depth * blocks + offset]
        mask = entry & MASK
        while mask:
            item = (entry >> 32) * LANES + lowest(mask)
            words = intersect(search, frame, item, index, bits, at, words, index, bits, common)
            at, count = common, 0
            while count <= search.task.tau and at < common + words:
                count += popcount(bits[at])
                at += 1
            if count <= search.task.tau:
                return hopeless
            at = common
            hopeless += 1
            mask = without_lowest(mask)
    return hopeless
