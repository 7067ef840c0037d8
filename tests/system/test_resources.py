import os

import pytest

from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.events import Observer
from kyiv_ooc.system import budget, memory, resources
from kyiv_ooc.system import memory as sizes
from kyiv_ooc.system import resources as limits
from tests.platforms import posix_only

M, G = 1 << 20, 1 << 30


class Notices(Observer, list):
    notice = list.append


def lay_out(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(content + "\n")
    return root


@pytest.fixture
def many_cpus(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)


@pytest.mark.parametrize(
    ("text", "size"),
    [("512M", 512 * M), ("8g", 8 * G), ("1.5GiB", 1536 * M), ("2 GB", 2 * G), (4096, 4096)],
)
def test_sizes_are_powers_of_1024(text, size):
    assert sizes.parse_size(text) == size
    assert sizes.parse_size(sizes.format_size(size)) == size


@pytest.mark.parametrize("text", ["lots", "", "-1G", "0", "1e9", "G", "1.2.3M", "nan", True])
def test_a_bad_size_shows_good_ones(text):
    with pytest.raises(InputError, match="512M"):
        sizes.parse_size(text)


@posix_only("it has no control groups")
def test_cgroup_v2_takes_the_least_among_ancestors(tmp_path, many_cpus):
    root = lay_out(
        tmp_path,
        {
            "proc/self/cgroup": "0::/pod/job",
            "proc/self/mountinfo": "9 8 0:5 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw",
            "sys/fs/cgroup/pod/memory.max": str(G),
            "sys/fs/cgroup/pod/cpu.max": "250000 100000",
            "sys/fs/cgroup/pod/job/memory.max": "max",
            "sys/fs/cgroup/pod/job/cpu.max": "max 100000",
            "sys/fs/cgroup/other/memory.max": str(M),
        },
    )
    assert limits.cgroup_memory_limit(root) == G
    assert limits.available_cpus(root) == 3


@posix_only("it has no control groups")
def test_cgroup_v1_with_only_its_own_subtree_mounted(tmp_path, many_cpus):
    root = lay_out(
        tmp_path,
        {
            "proc/self/cgroup": "5:memory:/docker/f00/job\n4:cpu,cpuacct:/docker/f00\n1:name=x:/",
            "proc/self/mountinfo": "9 8 0:5 /docker/f00 /cg/mem rw - cgroup cgroup rw,memory\n"
            "7 8 0:6 /docker/f00 /cg/cpu rw - cgroup cgroup rw,cpu,cpuacct",
            "cg/mem/memory.limit_in_bytes": "9223372036854771712",
            "cg/mem/job/memory.limit_in_bytes": str(2 * G),
            "cg/cpu/cpu.cfs_quota_us": "50000",
            "cg/cpu/cpu.cfs_period_us": "100000",
        },
    )
    assert limits.cgroup_memory_limit(root) == 2 * G
    assert limits.available_cpus(root) == 1


@posix_only("it has no control groups")
def test_cgroup_v1_with_the_limit_on_a_hidden_ancestor(tmp_path):
    root = lay_out(
        tmp_path,
        {
            "proc/self/cgroup": "5:memory:/task/job",
            "proc/self/mountinfo": "9 8 0:5 /task/job /cg/mem rw - cgroup cgroup rw,memory",
            "cg/mem/memory.limit_in_bytes": "9223372036854771712",
            "cg/mem/memory.stat": f"rss 5\nhierarchical_memory_limit {G}\n"
            "hierarchical_memsw_limit 7",
        },
    )
    assert limits.cgroup_memory_limit(root) == G


@posix_only("it has no control groups")
def test_without_limits_the_affinity_decides(tmp_path, many_cpus):
    assert limits.cgroup_memory_limit(tmp_path) is None
    lay_out(
        tmp_path,
        {
            "proc/self/cgroup": "4:cpu:/",
            "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1",
            "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
        },
    )
    assert limits.available_cpus(tmp_path) == 16


@pytest.mark.parametrize(("limit", "default"), [(G, 768 * M), (600 * M, 512 * M)])
def test_the_default_budget_is_announced(monkeypatch, limit, default):
    monkeypatch.setattr(resources, "cgroup_memory_limit", lambda: limit)
    notices = Notices()
    assert resources.resolve_resources(None, None, None, notices).mem_budget == default
    assert sizes.format_size(default) in notices[0]
    assert "container" in notices[0]


def test_a_budget_is_kept_unless_the_container_would_be_killed(monkeypatch):
    monkeypatch.setattr(resources, "cgroup_memory_limit", lambda: G)
    notices = Notices()
    assert resources.resolve_resources(G, 2 * G, 3, notices) == resources.Resources(G, 2 * G, 3)
    assert not notices
    assert resources.resolve_resources(8 * G, None, 1, notices).mem_budget < G
    assert "more than" in notices[0]


def test_resident_memory_follows_an_allocation():
    memory.release_memory()
    before = memory.resident_bytes()
    block = b"x" * (64 * M)
    assert memory.resident_bytes() - before > len(block) // 2
    assert memory.peak_resident_bytes() > before + len(block) // 2


def test_a_refusal_names_a_budget_that_would_do():
    budget.require_memory(300 * M, 300 * M, "this")
    with pytest.raises(ResourceError, match=r"100M is too small for this.*--mem-budget 304M"):
        budget.require_memory(100 * M, 300 * M, "this")
