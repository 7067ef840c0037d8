"""The sizes of the search's pieces. No result depends on them; tests make them tiny."""

from dataclasses import dataclass

from kyiv_ooc.store.shard import CHUNK_BYTES


@dataclass(frozen=True)
class Tuning:
    chunk_bytes: int = CHUNK_BYTES
    page_shift: int = 19
    """Stored levels are read in pages of 2 ** page_shift bytes."""
    piece_cells: int = 1 << 15
    """The prefix tree is a series of pieces, each made of rows with about this many cells."""
    buffer_room: int = 1 << 18
    """Itemsets or nodes that a kernel call can hand back."""
    call_work: int = 40_000_000
    """Estimated clock cycles after which a kernel call returns."""
    unit_seconds: float = 1.2
    """Units are cut to take about this long, and are ended at twice that."""
    unit_leaves: int = 1 << 22
    # Caps below what the memory budget allows.
    batch_bytes: int = 1 << 62
    window_bytes: int = 1 << 62
    frame_bytes: int = 1 << 62
    cache_bytes: int = 1 << 62
    settling_bytes: int = 1 << 62
