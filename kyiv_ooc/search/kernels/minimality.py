"""The loops of the minimality check, which `search/minimality.py` explains."""

from kyiv_ooc.jit import inlined, kernel
from kyiv_ooc.jit.struct import Bytes, Changing, Int32s, Int64s, Struct
from kyiv_ooc.jit.words import mix, prefetch

RARE, QUESTION = range(2)
"""The two kinds of key. A key's segment is 2 * its partition + its kind."""
EMPTY = -1

_AHEAD = 16


class Itemsets(Struct):
    """Consecutive itemsets of one size, as a shard holds them (see docs/format.md)."""

    count: int
    size: int
    shared: Bytes
    items: Int32s
    support: Int32s
    rows: Int32s
    path: Int32s  # the items of the itemset before


class Keys(Struct):
    """Keys of `words` words each, and how they are made from an itemset and one of its rows."""

    words: int
    partition_bits: int  # the row's low bits follow from the partition, and are left out
    value: Int32s  # by item
    word: Int32s  # by an item's distance from the end of its itemset: where its value goes
    shift: Int32s
    term: Int32s  # by that distance: the shifted value in the latest itemset
    latest: Int32s  # by word: all of those together
    segment_sizes: Int64s
    count: Changing
    keys: Int32s
    segment: Int32s  # by key


@inlined
def _add_key(keys: Keys, kind: int, row: int) -> None:
    at, hashed, row_bits = keys.count * keys.words, 0, row >> keys.partition_bits
    for word in range(keys.words):
        keys.keys[at + word] = value = keys.latest[word] | row_bits
        hashed, row_bits = mix(value, hashed + 1), 0
    partition = (row ^ hashed) & (1 << keys.partition_bits) - 1
    segment = keys.segment[keys.count] = 2 * partition + kind
    keys.segment_sizes[segment] += 1
    keys.count += 1


@kernel
def make_keys(itemsets: Itemsets, keys: Keys, rare: bool, questions: bool) -> None:
    """With `rare`, make a key of each itemset in each of its rows. With `questions`, make one of
    each itemset less its root, in its first row."""
    item = row = 0
    root = itemsets.size - 1
    for itemset in range(itemsets.count):
        for back in range(root - itemsets.shared[itemset], -1, -1):
            term = keys.value[itemsets.items[item]] << keys.shift[back]
            keys.latest[keys.word[back]] ^= keys.term[back] ^ term
            keys.term[back], item = term, item + 1
        if questions:
            keys.latest[keys.word[root]] ^= keys.term[root]
            _add_key(keys, QUESTION, itemsets.rows[row])
            keys.latest[keys.word[root]] ^= keys.term[root]
        for at in range(row, row + itemsets.support[itemset] * rare):
            _add_key(keys, RARE, itemsets.rows[at])
        row += itemsets.support[itemset]


@kernel
def scatter(keys: Int32s, segment: Int32s, words: int, cursor: Int64s, into: Int32s) -> None:
    """Copy each key to the next place of its segment."""
    for key in range(len(segment)):
        to = cursor[segment[key]]
        cursor[segment[key]] = to + words
        for word in range(words):
            into[to + word] = keys[key * words + word]


class KeySet(Struct):
    """A hash table of whole keys."""

    words: int
    places: int
    table: Int32s
    # The keys that are being added or looked up, and for the latter whether each is in the set.
    count: int
    keys: Int32s
    found: Bytes


@inlined
def _first_place(keys: KeySet, key: int) -> int:
    hashed = 0
    for word in range(keys.words):
        hashed = mix(keys.keys[key * keys.words + word], hashed + 1)
    return (hashed >> 32 & 0x7FFFFFFF) * keys.places >> 31


@inlined
def _differs(keys: KeySet, key: int, place: int) -> bool:
    differing = 0
    for word in range(keys.words):
        differing |= keys.table[place * keys.words + word] ^ keys.keys[key * keys.words + word]
    return differing != 0


@kernel
def look_up(keys: KeySet, adds: bool) -> None:
    """Add the keys to the set, or else note which of them it holds."""
    for key in range(keys.count):
        prefetch(keys.table, _first_place(keys, min(key + _AHEAD, keys.count - 1)) * keys.words)
        place = _first_place(keys, key)
        while (keys.table[place * keys.words] != EMPTY) & _differs(keys, key, place):
            place = place + 1 if place + 1 < keys.places else 0
        if adds:
            for word in range(keys.words):
                keys.table[place * keys.words + word] = keys.keys[key * keys.words + word]
        else:
            keys.found[key] = keys.table[place * keys.words] != EMPTY


class Answers(Struct):
    """The answers to one task's questions, and what becomes of its itemsets of one size."""

    found: Bytes
    cursor: Int64s  # by partition: its next answer
    equivalents: Int64s  # by item: how many of the table's items it stands for
    shared: Changing  # what the latest itemset shares with the last that was kept
    kept_items: Int32s
    dropped: Int64s  # by itemset: how many it stands for, or 0 if it is kept
    dropped_by_item: Int64s


@kernel
def drop_answered(itemsets: Itemsets, keys: Keys, answers: Answers) -> int:
    """Drop the itemsets whose question was found among the rare keys.

    `itemsets.shared` then says what each shares with the last that is kept. The other items of
    those that are kept go to `answers.kept_items`. Returns their number.
    """
    path, item, written, shared = itemsets.path, 0, 0, answers.shared
    for itemset in range(itemsets.count):
        for at in range(itemsets.shared[itemset], itemsets.size):
            path[at], item = itemsets.items[item], item + 1
        shared = itemsets.shared[itemset] = min(shared, itemsets.shared[itemset])
        partition = keys.segment[itemset] >> 1
        copies = answers.found[answers.cursor[partition]] * 1
        answers.cursor[partition] += 1
        if copies:
            for at in range(itemsets.size):
                copies *= answers.equivalents[path[at]]
            for at in range(itemsets.size):
                answers.dropped_by_item[path[at]] += copies
        else:
            for at in range(shared, itemsets.size):
                answers.kept_items[written], written = path[at], written + 1
            shared = itemsets.size
        answers.dropped[itemset] = copies
    answers.shared = shared
    return written
