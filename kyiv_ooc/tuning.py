"""Every threshold at which the code takes another path. No result depends on any of them.

The defaults suit large tables. Tests make them tiny, so that a table of 200 rows crosses them all.
Code reads `tuning().name` at the moment it needs a value, and kernels take theirs as arguments.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Tuning:
    # The search
    chunk_bytes: int = 1 << 18
    page_shift: int = 19
    """Stored levels are read in pages of 2 ** page_shift bytes."""
    piece_cells: int = 1 << 15
    """The prefix tree is a series of pieces, each made of rows with about this many cells."""
    buffer_room: int = 1 << 18
    """Itemsets or nodes that a kernel call can hand back."""
    call_work: int = 40_000_000
    """Estimated clock cycles after which a kernel call returns."""
    task_seconds: float = 1.2
    """Tasks are cut to take about this long, and are ended at twice that."""
    task_leaves: int = 1 << 22
    # Caps below what the memory budget allows.
    batch_bytes: int = 1 << 62
    window_bytes: int = 1 << 62
    table_bytes: int = 1 << 62
    cache_bytes: int = 1 << 62
    item_range: int = 1 << 19
    """The table's items are prepared this many at a time."""
    hashed_blocks: int = 8
    """Equivalent items are first proposed from this many blocks of rows."""
    sibling_items: int = 1 << 18
    """Siblings are extended together only as far as they have this many possible candidates."""
    long_pass_leaves: int = 100_000
    """A pass with more leaves tries the Corollary only where it is likely to save time."""
    witness_entries: int = 4
    """A skipping pass counts no supports below a node whose children fill so few blocks."""
    table_work: int = 100
    """A prefix gets a conditional table of its own if that saves more clock cycles than this."""
    most_stamps: int = 1 << 29
    """The support test clears its scratch space after this many rounds."""
    spare_pairs: int = 1 << 16
    """Counting by row has room for this many pairs more than the largest root has rows."""
    saved_table_cells: int = 8 << 20
    """The room for conditional tables that the proofs of a skipping pass use again."""

    sample_seconds: float = 0.25
    """The length of a pass's first task, and of those sent ahead to estimate the time left."""
    commit_seconds: float = 0.4
    """Finished tasks are committed this often."""
    ledger_tasks: int = 256
    """Finished tasks move from the manifest into a ledger file in batches of this many."""
    dense_rows: int = 1 << 22
    """For a table of more rows, a shard lists the rows at risk instead of marking every row."""
    piece_length: int = 1 << 18
    """Itemsets, nodes of the prefix tree and rows are read from shards this many at a time."""
    check_keys: int = 1 << 22
    """The keys in one file, and about in one partition, of the minimality check."""
    root_rows: int = 1 << 62
    """A root with more rows is counted in stretches, even if they would fit in memory."""

    # Reading and encoding
    text_block_bytes: int = 1 << 19
    """Text is read, and split into cells, in blocks of about this size."""
    kept_string_bytes: int = 8 << 20
    """The shared strings of a workbook beyond this much are looked up on disk."""
    sheet_batch_bytes: int = 4 << 20
    """The rows of a sheet are written to the spool in batches of about this size."""
    typed_block_bytes: int = 4 << 20
    """A block from Parquet, Arrow, a survey file or a data frame holds about this much text."""
    reader_bytes: int = 256 << 20
    """A reader's buffers take no more, whatever the budget."""
    dictionary_bytes: int = 160 << 20
    """The dictionary of values spills to disk beyond this, whatever the budget. A larger one is no
    faster, since it misses the processor's caches and is slow to put away."""
    first_slots: int = 1 << 12
    cached_slots: int = 1 << 18
    """The dictionary's hash table starts with `first_slots`, and is kept sparse up to this size."""
    value_piece_bytes: int = 1 << 20
    """The text of distinct values is handled in pieces of about this size."""
    row_block_cells: int = 1 << 19
    """The encoded rows are compressed, and read back, in blocks of this many cells."""
    shard_bytes: int = 6 << 20
    shard_length: int = 1 << 21
    """A shard of the encoded table ends at this many rows or values, or at `shard_bytes`."""
    checkpoint_seconds: float = 3.0
    checkpoint_share: float = 0.03
    """Reading is saved every `checkpoint_seconds`, unless it takes over this share of the time."""
    plan_whole_bytes: int = 1 << 20
    """`plan` reads a file of up to this size whole."""
    plan_sample_cells: int = 2_500_000
    """`plan` mines samples of a table that has many times more cells. This is the largest."""

    # Choosing the changes of `protect`
    copy_block_cells: int = 1 << 19
    """The working copy is read and written in blocks of about this many cells."""
    call_subsets: int = 1 << 21
    """Subsets of rows that a method looks at in one kernel call."""
    peeling_batch_cells: int = 1 << 22
    """Items whose rows have this many cells together are peeled in memory."""
    greedy_span_rows: int = 1 << 20
    greedy_window_bytes: int = 1 << 62

    # Comparing
    compared_cells: int = 1 << 22
    """The leak test takes the rows of OTHER in parts of about this many cells."""
    counted_bytes: int = 1 << 62
    """The itemsets are counted in parts of OTHER of at most this size, whatever the budget."""
    counted_rows: int = 1 << 18
    """The rows of OTHER that hold one item are put into bitsets this many at a time."""

    # Results
    decoded_numbers: int = 1 << 19
    """A batch of decoded itemsets holds this many items, and this many rows."""
    column_lookup_bits: int = 16
    """The report finds an item's column in a table of at most 2 ** column_lookup_bits entries."""
    report_queue_bytes: int = 48 << 20
    """The report attributes itemsets on a second thread if it has twice this to spare."""

    # Writing a copy
    shuffle_bytes: int = 8 << 20
    shuffle_buckets: int = 32
    """So many bytes are shuffled in memory. More are first dealt into up to so many buckets."""

    # Everywhere
    merge_bytes: int = 8 << 20
    """An external sort holds this much of its sorted blocks while it merges them."""


_current = Tuning()


def tuning() -> Tuning:
    return _current


@contextlib.contextmanager
def tuned(**changes: Any) -> Iterator[Tuning]:
    """Within the block, the whole process runs with these thresholds."""
    global _current
    before, _current = _current, replace(_current, **changes)
    try:
        yield _current
    finally:
        _current = before
