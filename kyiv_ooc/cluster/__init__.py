"""Running work units on a Dask cluster.

On the coordinator, `executor` hands assignments to a `pool` of `remote_worker`s, over a
`connection` to the scheduler. On each worker, `tasks` receives them and passes them to
`worker_state`.
"""

from typing import TYPE_CHECKING, Any

from kyiv_ooc.events import Observer
from kyiv_ooc.system.shell import import_extra

if TYPE_CHECKING:
    from kyiv_ooc.search.work import Executor


def connect(scheduler: Any, observer: Observer) -> "Executor":
    """`scheduler` is an address, or a `distributed.Client`, which is left open."""
    import_extra("distributed", "dask", "--scheduler")
    from kyiv_ooc.cluster.executor import ClusterExecutor

    return ClusterExecutor(scheduler, observer)
