"""One cluster for most tests. Each test finds two sound workers, and must leave them empty."""

import random

import pytest

from tests.cluster import inside
from tests.cluster.processes import Cluster, until
from tests.cluster.searches import Search


@pytest.fixture(scope="session")
def table(tmp_path_factory):
    chance = random.Random(7)
    rows = [[f"c{column}" for column in range(6)]]
    rows += [[f"secret{chance.randrange(2 + at)}" for at in range(6)] for _ in range(250)]
    path = tmp_path_factory.mktemp("table") / "people.csv"
    path.write_text("".join(",".join(row) + "\n" for row in rows))
    return path


@pytest.fixture(scope="session")
def local(table, tmp_path_factory):
    """What a run on this machine gives. It also fills the compile cache for the workers."""
    return Search(table, tmp_path_factory.mktemp("local") / "run", None).result()


@pytest.fixture(scope="session")
def shared_cluster(tmp_path_factory, local):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    shared_cluster.keep_workers(2)
    yield shared_cluster
    shared_cluster.everywhere(inside.restore)
    until(lambda: not any(shared_cluster.everywhere(inside.open_pools)), 30)
    until(lambda: not shared_cluster.client.who_has(), 30)
    assert "secret" not in shared_cluster.log.read_text()


@pytest.fixture
def own_cluster(tmp_path_factory):
    """A scheduler without workers, which the test may kill."""
    with Cluster(tmp_path_factory.mktemp("own")) as cluster:
        yield cluster


@pytest.fixture
def search(table, tmp_path, tune):
    """Starts a search in tasks so short that every pass has many."""
    started = []

    def start(scheduler, run_dir=tmp_path / "run", task_leaves=50, **options):
        tune(task_leaves=task_leaves)
        started.append(Search(table, run_dir, scheduler, **options))
        return started[-1]

    yield start
    for each in started:
        each.stop()
