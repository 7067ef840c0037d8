"""The minimality check: dropping the unverified itemsets that are rare without their root.

A skipping pass that lacks some rows cannot count that one subset. But all smaller subsets are
known to be frequent, so the subset is rare exactly when the pass has found it too, and then in
every row of the itemset. The check is therefore a join of the pass's itemsets with themselves:

1. Each task's itemsets become *keys*: a rare key for an itemset and one of its rows, and a
   question for its subset and its first row. A hash divides the keys into partitions.
2. Each partition's questions are answered from a hash table of its rare keys.
3. Each task is written again, without the itemsets whose question was among those keys.

Each step takes time in proportion to the itemsets, runs on every thread, and commits as it goes.
Given the row, the columns alone tell the items, so a key mostly takes four bytes.
"""

from collections.abc import Iterator
from itertools import count, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.jit import inlined, kernel
from kyiv_ooc.jit.struct import Bytes, Changing, Int32s, Int64s, Struct
from kyiv_ooc.jit.words import mix, prefetch
from kyiv_ooc.search.items import Items
from kyiv_ooc.store.found import Piece, read_pieces
from kyiv_ooc.store.journal import Journal
from kyiv_ooc.store.manifest import Join, Pass, Task, reached, shard_name
from kyiv_ooc.store.shard import Shard, ShardBuilder
from kyiv_ooc.system.files import FileRecord, write_file
from kyiv_ooc.system.memory import MEGABYTE, to_fill
from kyiv_ooc.system.threads import Workers
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.tuning import tuning

THREAD_BYTES = 72 * MEGABYTE
"""The least for one thread: pieces on their way through, and either a shard or some keys."""
_PIECE_BYTES = 48 * MEGABYTE
_BYTES_PER_WORD = 16
_WORD_BITS = 31
_STEP_ENDS = (0.3, 0.55)
"""The share of the check's time that has usually passed after the first step and the second."""

RARE, QUESTION = range(2)
"""The two kinds of key. A key's segment of a file is 2 * its partition + its kind."""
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


class MinimalityCheck:
    def __init__(self, journal: Journal, table: EncodedTable, current: Pass) -> None:
        assert journal.manifest.items is not None
        self._journal, self._table, self._pass = journal, table, current
        self._run_dir = journal.run_dir
        self._items = Items.load(journal.run_dir, journal.manifest.items)
        self._sizes = range(current.base + 1, current.last_size + 1)
        last = current.unverified()[-1].start  # an itemset's subset lies under an earlier root
        self._tasks = [task for task in current.in_order() if task.start <= last]

    def steps(self, memory: int, observer: Observer) -> Iterator[None]:
        """Do what the pass still lacks of the check, yielding whenever tasks become final."""
        journal, current, tasks = self._journal, self._pass, self._tasks
        threads = min(journal.manifest.threads, memory // THREAD_BYTES)
        room = (memory // threads - _PIECE_BYTES) // _BYTES_PER_WORD
        self._most_words = min(room, tuning().check_keys)
        keys_before = np.cumsum([0, *map(self._count_keys, tasks)])
        done = (keys_before / max(1, keys_before[-1])).tolist()
        self._divide(int(keys_before[-1]), memory // threads)
        join, partitions = current.join, 1 << current.join.partition_bits
        with Workers(threads, observer.check) as workers:
            if len(join.answers) < partitions:
                first = reached(join.keys)
                for stop, files in enumerate(workers.map(self._spell, tasks[first:]), first + 1):
                    journal.add_parts(join.keys, files, stop)
                    observer.progress(_STEP_ENDS[0] * done[stop])
                for file in workers.map(self._answer, range(len(join.answers), partitions)):
                    journal.add_parts(join.answers, [file], len(join.answers) + 1)
                    observer.progress(np.interp(len(join.answers), (0, partitions), _STEP_ENDS))
                join.keys = []
                journal.commit_and_sweep()
            numbers = [number for number, task in enumerate(tasks) if task.unverified]
            for number, task in zip(numbers, workers.map(self._rewrite, numbers), strict=True):
                journal.replace_unverified(current, task)
                observer.progress(np.interp(done[number + 1], (0, 1), (_STEP_ENDS[1], 1)))
                if journal.commit_if_due():
                    yield
        current.join = Join()
        journal.commit_and_sweep()
        yield

    def _count_keys(self, task: Task) -> int:
        if task.found is None:
            return 0
        with Shard(self._run_dir, task.found, verified=True) as shard:
            names = [f"{size}/rows" for size in self._sizes[:-1]]
            names += [f"{size}/shared" for size in self._sizes[1:]]
            return sum(shard.length(name) for name in names if name in shard)

    def _divide(self, keys: int, memory: int) -> None:
        """Choose the partitions, unless an earlier run has begun with some that fit in `memory`."""

        def words(bits: int) -> int:
            return keys * self._new_keys(bits).words >> bits

        join = self._pass.join
        fits = words(join.partition_bits) * _BYTES_PER_WORD < memory - _PIECE_BYTES // 2
        if len(join.answers) < 1 << join.partition_bits and not (join.keys and fits):
            self._pass.join = Join(
                next(bits for bits in count() if words(bits) <= self._most_words)
            )

    def _new_keys(self, partition_bits: int) -> Keys:
        """After the row, a key has a bit for each column if one word has room for that. Otherwise
        it lists the itemset's columns, or for transactions its items, counted from 1."""
        table, places = self._table, np.arange(self._sizes[-1])
        row_bits = (table.rows >> partition_bits).bit_length()
        value = table.column_of(self._items.first_members)
        if table.transactions:
            value = np.arange(len(self._items))
        if row_bits + value.max() < _WORD_BITS:
            value, word, shift = 1 << value, 0 * places, 0 * places + row_bits
        else:
            value, bits = value + 1, int(value.max() + 1).bit_length()
            word, slot = np.divmod(places - (-row_bits // bits), _WORD_BITS // bits)
            shift = _WORD_BITS % bits + slot * bits
        return Keys(
            words=word[-1] + 1,
            partition_bits=partition_bits,
            value=value.astype(np.int32),
            word=word.astype(np.int32),
            shift=shift.astype(np.int32),
            segment_sizes=np.zeros(2 << partition_bits, np.int64),
        )

    def _pieces(
        self, shard: Shard, size: int, keys: Keys, rare: bool
    ) -> Iterator[tuple[Piece, Itemsets]]:
        """The shard's itemsets of one size, with their keys in `keys`."""
        path, term, latest = (np.zeros(length, np.int32) for length in (size, size, keys.words))
        for piece in read_pieces(shard, size) if f"{size}/shared" in shard else ():
            arrays = {
                name: getattr(piece, name).view(np.int32) for name in ("items", "support", "rows")
            }
            itemsets = Itemsets(
                count=len(piece.shared), size=size, shared=piece.shared, path=path, **arrays
            )
            questions = size > self._sizes[0]
            made = questions * len(piece.shared) + rare * len(piece.rows)
            keys.update(count=0, term=term, latest=latest, segment=np.empty(made, np.int32))
            keys.keys = np.empty(made * keys.words, np.int32)
            make_keys(itemsets, keys, rare, questions)
            yield piece, itemsets

    def _spell(self, task: Task) -> list[FileRecord]:
        """Step 1: write a task's keys, in as many files as the memory calls for."""
        if task.found is None:
            return []
        keys, files, held, words = self._new_keys(self._pass.join.partition_bits), [], [], 0
        with Shard(self._run_dir, task.found) as shard:
            for size in self._sizes:
                for _ in self._pieces(shard, size, keys, rare=size < self._sizes[-1]):
                    held.append((keys.keys, keys.segment))
                    if (words := words + len(keys.keys)) > self._most_words:
                        files.append(self._write_keys(keys, held))
                        held, words = [], 0
        return [*files, self._write_keys(keys, held)] if held else files

    def _write_keys(self, keys: Keys, held: list[tuple[Any, Any]]) -> FileRecord:
        sizes = np.asarray(keys.segment_sizes)
        content, starts = _new_segments(4 * keys.words * sizes)
        cursor, sizes[:] = starts // 4, 0
        for some, segment in held:
            scatter(some, segment, keys.words, cursor.data, content.view(np.int32).data)
        return write_file(self._run_dir, shard_name("keys", ".bin"), content.data)

    def _answer(self, partition: int) -> FileRecord:
        """Step 2: write a byte for each question of a partition, with a segment for each task."""
        join = self._pass.join
        words = self._new_keys(join.partition_bits).words
        paths = (self._run_dir / part.file.name for part in join.keys)
        segments = [_read_segments(path, 2 * partition, 2) for path in paths]
        sizes = np.zeros(len(self._tasks), np.int64)
        for part, (_, questions) in zip(join.keys, segments, strict=True):
            sizes[part.stop - 1] += len(questions) // (4 * words)
        content, starts = _new_segments(sizes)
        places = 2 * sum(len(rare) for rare, _ in segments) // (4 * words) + 1
        table = to_fill(places * words, np.int32)
        table[:] = EMPTY
        keys, at = KeySet(words=words, places=places, table=table), starts[0]
        for kind in (RARE, QUESTION):
            for some in (pair[kind].view(np.int32) for pair in segments):
                keys.update(count=len(some) // words, keys=some, found=content[at:])
                look_up(keys, kind == RARE)
                at += keys.count * (kind == QUESTION)
        return write_file(self._run_dir, shard_name("answers", ".bin"), content.data)

    def _rewrite(self, number: int) -> Task:
        """Step 3: a task without the itemsets that fail the check."""
        task, table, join = self._tasks[number], self._table, self._pass.join
        if task.found is None:
            return task._replace(unverified=False)
        paths = (self._run_dir / part.file.name for part in join.answers)
        found = [_read_segments(path, number, 1)[0] for path in paths]
        answers = Answers(
            found=np.concatenate(found),
            cursor=np.cumsum([0, *map(len, found)]),
            equivalents=np.diff(self._items.member_start),
        )
        target, counters = ShardBuilder(tuning().chunk_bytes), []
        with Shard(self._run_dir, task.found) as source:
            for name in ("exposure", "exposed/rows", "exposed/size"):
                target.copy(source, name)  # the rows of a dropped itemset hold a smaller one
            tallies = source.read("involvement") if table.columns else np.zeros(0)
            tallies = tallies.astype(np.int64).reshape(len(self._sizes), -1)
            for size, before, tally in zip(self._sizes, task.counters, tallies, strict=True):
                dropped = self._copy_itemsets(source, size, answers, target, tally)
                counters.append(before._replace(itemsets=before.itemsets - dropped))
        if table.columns:
            target.append("involvement", tallies.ravel().view(np.uint64))
        file = target.write(self._run_dir, shard_name("found"))
        return Task(task.start, task.stop, tuple(counters), file)

    def _copy_itemsets(
        self,
        source: Shard,
        size: int,
        answers: Answers,
        target: ShardBuilder,
        tally: np.ndarray,
    ) -> int:
        """Copy the itemsets of one size that pass the check, and count the others.

        `tally` counts itemsets for each column and then each condition, and loses those too.
        """
        keys, columns = self._new_keys(self._pass.join.partition_bits), len(self._table.columns)
        names = [name for name in Piece._fields if f"{size}/{name}" in source]
        names *= not self._journal.manifest.settings.count_only
        if size == self._sizes[0]:  # the pass has tested all their subsets
            for name in names:
                target.copy(source, f"{size}/{name}")
            return 0
        by_item, total = np.zeros(len(self._items), np.int64), 0
        answers.update(shared=0, dropped_by_item=by_item)
        for piece, itemsets in self._pieces(source, size, keys, rare=False):
            items = np.empty(len(piece.items) + size, np.int32)
            dropped = np.empty(len(piece.shared), np.int64)
            answers.update(kept_items=items, dropped=dropped)
            items = items[: drop_answered(itemsets, keys, answers)]
            total += int(dropped.sum())
            for condition in range(len(tally) - columns):
                assert piece.fails is not None
                tally[columns + condition] -= dropped @ (piece.fails >> condition & 1)
            kept = piece.select(dropped == 0)._replace(items=items)
            for name in names:
                array = f"{size}/{name}"
                target.append(array, getattr(kept, name), source.dtype(array))
        if columns:
            tally[:columns] -= self._items.by_column(by_item, self._table)
        return total


def _new_segments(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bytes of a file with segments of these sizes, and where each segment starts.

    The file begins with those places and its own length, as 64-bit numbers.
    """
    starts = np.cumsum([8 * (len(sizes) + 1), *sizes], dtype=np.int64)
    content = np.empty(starts[-1], np.uint8)
    content[: starts[0]] = starts.view(np.uint8)
    return content, starts


def _read_segments(path: Path, first: int, count: int) -> list[np.ndarray]:
    with open(path, "rb") as file:
        file.seek(8 * first)
        starts = np.frombuffer(file.read(8 * (count + 1)), np.int64).tolist()
        file.seek(starts[0])
        return [np.frombuffer(file.read(end - start), np.uint8) for start, end in pairwise(starts)]
