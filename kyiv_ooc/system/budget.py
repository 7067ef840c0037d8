"""Who gets what of the memory budget, which caps the resident memory of the whole process.

A job's stages run one after another. Each measures what the process holds, sets aside its fixed
part, and divides the rest:

    stage       set aside                the rest goes to
    reading     READING_HEADROOM         `reading_shares`: the reader, and the dictionary of values
    searching   SEARCH_SLACK             rows, conditional tables, the page cache and the threads
                + STREAMING_RESERVE      while `-o -` writes itemsets during the search
    results     RESULTS_RESERVE          `results_memory`: windows of scores, the cache of values
    protecting  PROTECTION_SLACK         the choice of changes

The size of a block or buffer that does not follow the budget stands beside its code, and is paid
for from the stage's fixed part.
"""

import sys
from typing import NamedTuple

from kyiv_ooc.errors import ResourceError
from kyiv_ooc.system.memory import MEGABYTE, format_size, release_memory, resident_bytes
from kyiv_ooc.tuning import tuning

# Reading
LOADED_PROCESS = 248 * MEGABYTE
"""A process with every reader imported and its kernels compiled."""
READING_HEADROOM = 48 * MEGABYTE
"""What imports and compiling may still add to a process that is larger than that."""
LEAST_READING = 152 * MEGABYTE
LEAST_REREADING = 72 * MEGABYTE
LEAST_BUDGET = LOADED_PROCESS + LEAST_READING
READING_FIXED = 100 * MEGABYTE
"""Loading the kernels, and the blocks and shards on their way through."""
READING_THREAD = 24 * MEGABYTE
"""The blocks that each further thread has in hand."""
LEAST_DICTIONARY = 32 * MEGABYTE
ARROW_LIBRARY = 40 * MEGABYTE
"""Arrow's own code and pools, which a typed reader counts among its buffers."""
PIECES = 3
"""One thing that cannot be unpacked in parts may take one in this many parts of the memory."""

# Searching
SEARCH_SLACK = 32 * MEGABYTE
"""For what no one counts: the interpreter, HDF5's caches, fragments of the heap."""
STREAMING_RESERVE = 96 * MEGABYTE
"""What a search leaves for decoding itemsets and writing them while it runs."""
STREAMING_WRITER = 80 * MEGABYTE
"""The part of STREAMING_RESERVE that the writer of lines gets."""

# Results
RESULTS_RESERVE = 144 * MEGABYTE
"""Loading or compiling kernels, the batch being decoded, and the output buffers."""
LEAST_RESULTS = 32 * MEGABYTE
MOST_VALUE_CACHE = 64 * MEGABYTE

# Protecting
PROTECTION_SLACK = 56 * MEGABYTE
"""For compiling, and for the batches and blocks on their way through."""
PANDAS_LIBRARY = 64 * MEGABYTE
"""What importing pandas and pyreadstat adds, to write a copy for Stata or SPSS."""


def require_least_budget(budget: int) -> None:
    """The refusal names a budget that would do for this process, which may be larger than most."""
    if budget < LEAST_BUDGET:
        needed = resident_bytes() + READING_HEADROOM + LEAST_READING
        require_memory(budget, max(needed, LEAST_BUDGET), "kyiv-ooc to start")


def reading_memory(budget: int) -> int:
    """What reading a table may add to the process."""
    headroom = READING_HEADROOM - ARROW_LIBRARY * ("pyarrow" in sys.modules)
    if resident_bytes() + headroom > LOADED_PROCESS:
        make_room(budget)
    held = max(resident_bytes() + headroom, LOADED_PROCESS)
    require_memory(budget, held + LEAST_READING, "reading a table")
    return budget - held


def rereading_memory(budget: int) -> int:
    """What reading may add in the middle of a job, when the readers and kernels are loaded."""
    return _stage_memory(budget, SEARCH_SLACK, LEAST_REREADING, "reading this table again")


class ReadingShares(NamedTuple):
    buffers: int
    """For the reader's own buffers."""
    largest_piece: int
    """For one thing that cannot be unpacked in parts, such as a Parquet page."""


def reading_shares(memory: int) -> ReadingShares:
    """The reader's parts of `reading_memory`."""
    return ReadingShares(min(memory // 6, tuning().reader_bytes), memory // PIECES)


def budget_for_piece(lacking: int) -> int:
    """What to add to the budget for `largest_piece` to grow by `lacking`, on a second try too."""
    return PIECES * lacking + READING_HEADROOM


def reading_threads(memory: int, threads: int) -> int:
    """As many of the threads as a third of the spare `reading_memory` pays for."""
    return min(threads, 1 + max(0, memory - READING_FIXED) // 3 // READING_THREAD)


def dictionary_share(memory: int, threads: int) -> int:
    """The dictionaries' part of the `reading_memory` that the reader has left."""
    spare = memory - READING_FIXED - (threads - 1) * READING_THREAD
    return min(max(spare * 3 // 4, LEAST_DICTIONARY), tuning().dictionary_bytes)


def search_memory(budget: int, reserved: int, least: int, what: str) -> int:
    """What a step of the search may spend, beside what is `reserved`. It needs `least`."""
    return _stage_memory(budget, reserved + SEARCH_SLACK, least, what)


class SearchShares(NamedTuple):
    windows: int
    frames: int
    cache: int
    movable: int
    """For the cache as far as a pass needs it, and otherwise for the windows."""


def search_shares(spare: int, rows_wanted: int) -> SearchShares:
    """What the search has beyond its least needs. The rows get no more than they can use."""
    if rows_wanted > spare * 5 // 8:
        return SearchShares(spare // 8, spare // 16, spare // 16, spare * 3 // 4)
    windows = max(0, rows_wanted)
    frames = (spare - windows) // 4
    return SearchShares(windows, frames, spare - windows - frames, 0)


def results_memory(budget: int, what: str, strict: bool = True) -> int:
    """What a reader of a run may spend on its own arrays.

    A budget that is not `strict` is the run's own, which a notebook may have outgrown long ago.
    """
    if budget < resident_bytes() + RESULTS_RESERVE + 2 * LEAST_RESULTS:
        release_memory()
    held = resident_bytes() + RESULTS_RESERVE
    if strict:
        require_memory(budget, held + LEAST_RESULTS, what)
    return max(LEAST_RESULTS, budget - held)


def protection_memory(budget: int, least: int, what: str) -> int:
    """What choosing the changes may spend. It needs `least`."""
    return _stage_memory(budget, PROTECTION_SLACK, least, what)


def _stage_memory(budget: int, fixed: int, least: int, what: str) -> int:
    """The budget less what the process holds and a stage's `fixed` part, if that leaves `least`."""
    if resident_bytes() + fixed + least > budget // 4:
        release_memory()
    held = resident_bytes() + fixed
    require_memory(budget, held + least, what)
    return budget - held


def make_room(budget: int) -> None:
    """Give freed memory back if the budget is short. That takes longer than a small job does."""
    if resident_bytes() > budget // 8:
        release_memory()


def require_memory(budget: int, needed: int, what: str) -> None:
    """Refuse a budget below `needed`. `what` is the job, such as "reading this table"."""
    if budget < needed:
        step = 16 * MEGABYTE  # rounding up leaves room for a second try to measure a little more
        least = (needed + step - 1) // step * step // MEGABYTE
        raise ResourceError(
            f"A memory budget of {format_size(budget)} is too small for {what}. "
            f"The least that would do is --mem-budget {least}M."
        )
