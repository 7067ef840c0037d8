"""Groups of rows, and what each loses when it is released as the values that its rows share.

A row is packed into words, with a field for each level of each column's hierarchy. Two rows differ
in a *mask*: the top bits of the fields that are unequal. A group gives up every field in which any
two of its rows differ.
"""

from kyiv_ooc.jit import inlined, step
from kyiv_ooc.jit.struct import Changing, Int32s, Int64s, Struct
from kyiv_ooc.jit.words import lowest, without_lowest

WORD_BITS = 63
NONE = -1


class PackedRows(Struct):
    count: int
    words: int
    fields: int
    packed: Int64s
    top_bits: Int64s
    """By word, the top bit of each field."""
    low_bits: Int64s
    field_at: Int32s
    """By word and top bit."""
    weight: Int32s
    """By row and field, what the row loses with that field."""
    lost_already: Int64s
    person: Int32s
    """A group needs `k` different ones. When rows are counted, each row has its own."""


class Groups(Struct):
    rows: PackedRows
    k: int
    group: Int32s
    following: Int32s
    """The rows of a group form a ring."""
    mask_without: Int64s
    """By row, the mask of the other rows of its group."""
    loss_without: Int64s
    """By row, what each of the others would lose if it left."""
    # By group:
    member: Int32s
    size: Int32s
    mask: Int64s
    loss: Int64s
    """What each of its rows loses."""
    unused: Int32s
    """A stack of the group numbers that are free."""
    unused_count: Changing
    persons_seen: Int32s


@inlined
def difference(rows: PackedRows, one: int, other: int, word: int) -> int:
    unequal = rows.packed[one * rows.words + word] ^ rows.packed[other * rows.words + word]
    low = rows.low_bits[word]
    return ((unequal & low) + low | unequal) & rows.top_bits[word]


@inlined
def weight_of(rows: PackedRows, row: int, word: int, mask: int) -> int:
    total = 0
    while mask:
        total += rows.weight[row * rows.fields + rows.field_at[word * WORD_BITS + lowest(mask)]]
        mask = without_lowest(mask)
    return total


@inlined
def distance(rows: PackedRows, one: int, other: int) -> int:
    """What each of two rows would lose in a group of their own."""
    total = rows.lost_already[one]
    for word in range(rows.words):
        total += weight_of(rows, one, word, difference(rows, one, other, word))
    return total


@inlined
def loss_on_joining(rows: PackedRows, row: int, member: int, masks: Int64s, index: int) -> int:
    """What each row would lose if `row` joined those of masks[index], of which `member` is one."""
    total = rows.lost_already[row]
    for word in range(rows.words):
        mask = masks[index * rows.words + word] | difference(rows, row, member, word)
        total += weight_of(rows, row, word, mask)
    return total


@step
def refresh(groups: Groups, group: int) -> None:
    """Work out the masks and losses of a group whose rows have changed."""
    rows, first = groups.rows, groups.member[group]
    second, size = groups.following[first], groups.size[group]
    groups.loss[group] = rows.lost_already[first]
    row = first
    for _ in range(size):
        groups.loss_without[row] = rows.lost_already[groups.following[row]]
        row = groups.following[row]
    for word in range(rows.words):
        once = twice = beside_second = 0
        row = second
        for _ in range(size - 1):
            differs = difference(rows, first, row, word)
            twice |= once & differs
            once |= differs
            beside_second |= difference(rows, second, row, word)
            row = groups.following[row]
        groups.mask[group * rows.words + word] = once
        groups.loss[group] += weight_of(rows, first, word, once)
        for _ in range(size):
            mask = twice | (once & ~difference(rows, first, row, word))
            if row == first:
                mask = beside_second
            groups.mask_without[row * rows.words + word] = mask
            groups.loss_without[row] += weight_of(rows, groups.following[row], word, mask)
            row = groups.following[row]


@inlined
def new_group(groups: Groups) -> int:
    groups.unused_count -= 1
    return groups.unused[groups.unused_count]


@inlined
def discard(groups: Groups, group: int) -> None:
    groups.unused[groups.unused_count] = group
    groups.unused_count += 1


@step
def join(groups: Groups, row: int, group: int) -> None:
    if groups.size[group]:
        member = groups.member[group]
        groups.following[row] = groups.following[member]
        groups.following[member] = row
    else:
        groups.member[group] = groups.following[row] = row
    groups.group[row] = group
    groups.size[group] += 1


@step
def leave(groups: Groups, row: int) -> None:
    group, before = groups.group[row], row
    while groups.following[before] != row:
        before = groups.following[before]
    groups.following[before] = groups.following[row]
    groups.member[group] = before
    groups.size[group] -= 1
    groups.group[row] = NONE


@inlined
def with_person(groups: Groups, row: int, seen: int) -> int:
    """Add the row's person to the `seen` in `persons_seen`. Returns how many there are then."""
    person = groups.rows.person[row]
    for at in range(seen):
        if groups.persons_seen[at] == person:
            return seen
    groups.persons_seen[seen] = person
    return seen + 1


@step
def is_frequent(groups: Groups, group: int) -> bool:
    """Whether the group has k persons."""
    row, seen = groups.member[group], 0
    for _ in range(groups.size[group]):
        seen = with_person(groups, row, seen)
        if seen == groups.k:
            return True
        row = groups.following[row]
    return False
