"""Settings for a process that runs one job and ends. The Python API leaves its host's alone."""

import functools
import gc
import os
import sys

from kyiv_ooc.system.pipes import prepare_standard_streams

# Each of these libraries would start a thread for every core of the host, and we use none of them.
_THREAD_POOLS = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "BLOSC_NTHREADS",
)
_OBJECTS_BETWEEN_COLLECTIONS = 20_000  # Python's 700 would cost the compiler a twentieth more


def prepare_process() -> None:
    """Call before anything heavy is imported."""
    os.environ.update(dict.fromkeys(_THREAD_POOLS, "1"))
    # blosc2 imports httpx, whose optional command line would bring in rich and pygments.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
    gc.set_threshold(500_000)  # imports make many objects and next to no garbage
    prepare_standard_streams()


@functools.cache
def imports_done() -> None:
    """Collect garbage from here on, without walking the imported modules each time."""
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
