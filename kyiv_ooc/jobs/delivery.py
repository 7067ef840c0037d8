"""To be deleted: these are in `request.py` and `mining.py`."""

from typing import Any

from kyiv_ooc.jobs.request import Delivery as Delivery


def search_and_deliver(job: Any, delivery: Any, observer: Any) -> Any:
    return job.finish(delivery)
