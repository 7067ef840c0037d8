"""The minimality check of a skipping pass that lacks some rows, also when it is stopped."""

import random
from dataclasses import replace

import pytest

import kyiv_ooc
from kyiv_ooc.store.manifest import read_manifest
from kyiv_ooc.tuning import Tuning, tuned
from tests.oracle import minimal_infrequent
from tests.search.cases import check, mine, random_persons, save
from tests.search.stopping import copies_at_each_commit

WHOLE = Tuning(
    task_seconds=1e6, sample_seconds=1e6, task_leaves=6, commit_seconds=0, ledger_tasks=2
)
"""Every row is in memory, and each task is committed by itself."""
WINDOWED = replace(WHOLE, window_bytes=500, check_keys=500, piece_length=32)


def records_of(seed, rows=60, columns=6):
    """The last column is equivalent to the first."""
    chance = random.Random(seed)
    records = [[f"v{chance.randrange(3)}" for _ in range(columns - 1)] for _ in range(rows)]
    return [[*record, record[0]] for record in records]


@pytest.mark.parametrize("tau", [1, 2])
def test_many_pieces_files_and_partitions(tmp_path, tau):
    records, tuning = records_of(3), replace(WINDOWED, piece_length=4, check_keys=60)
    path = save(tmp_path, records)
    check(mine(path, tmp_path / "run", tuning, threads=2, kmax=5, tau=tau, skip_after=1), records)


def test_the_conditions_that_fail_are_carried_over(tmp_path):
    records, persons, values = records_of(4), random_persons(3, 60), [random_persons(5, 60)]
    path, roles = save(tmp_path, records, persons, values), {"counted": "person", "sensitive": 1}
    found = mine(path, tmp_path / "run", WINDOWED, kmax=4, tau=2, l=2, skip_after=1, **roles)
    check(found, records, persons, values)


def test_keys_of_several_words_are_compared_whole(tmp_path):
    """Of the 40 columns, each row fills a few, so a key lists columns and has no bit for each."""
    chance = random.Random(1)
    filled = [[*chance.sample(range(31, 40), 7), chance.randrange(31)] for _ in range(150)]
    records = [["x" * (column in some) for column in range(40)] for some in filled]
    tuning = replace(WINDOWED, check_keys=1 << 20, piece_length=1 << 10, task_leaves=20)
    check(mine(save(tmp_path, records), tmp_path / "run", tuning, kmax=7, skip_after=1), records)


def test_keys_of_transactions_list_their_items(tmp_path):
    chance, path = random.Random(2), tmp_path / "t.dat"
    baskets = [chance.sample([f"i{at}" for at in range(34)], 9) for _ in range(70)]
    path.write_text("".join(" ".join(basket) + "\n" for basket in baskets))
    with tuned(window_bytes=900):
        run = kyiv_ooc.mine(
            path, run_dir=tmp_path / "run", kmax=4, skip_after=1, input_format="transactions"
        )
    assert run.summary["itemsets"] == len(minimal_infrequent(baskets, 4, 1))


@pytest.mark.parametrize(
    ("before", "after", "count_only"),
    [(WINDOWED, WHOLE, False), (WINDOWED, WHOLE, True), (WHOLE, WINDOWED, True)],
    ids=["more memory", "more memory, counting", "less memory, counting"],
)
def test_a_pass_that_is_killed_carries_on_in_another_budget(tmp_path, before, after, count_only):
    records, settings = records_of(5), {"kmax": 4, "skip_after": 1, "count_only": count_only}
    path = save(tmp_path, records)
    with copies_at_each_commit(tmp_path) as stops:
        expected = check(mine(path, tmp_path / "run", before, **settings), records)
    joins = [each.join for stop in stops for each in read_manifest(stop).passes]
    assert any(join.keys and join.answers for join in joins) == (before is WINDOWED)
    for stop in stops[3 + count_only :: 2]:
        assert check(mine(path, stop, after, **settings), records) == expected


@pytest.mark.parametrize("kind", ["tree", "keys", "answers", "found"])
def test_a_file_that_is_damaged_in_the_middle_of_the_pass_is_made_again(tmp_path, kind):
    records, settings = records_of(5), {"kmax": 4, "skip_after": 1, "count_only": True}
    path = save(tmp_path, records)
    with copies_at_each_commit(tmp_path) as stops:
        mine(path, tmp_path / "run", WINDOWED, **settings)
    holding = [stop for stop in stops if list(stop.glob(f"shards/{kind}-*"))]
    unfinished = [stop for stop in holding if read_manifest(stop).next_size()]
    stop = unfinished[1 if kind == "tree" else -1]
    damaged = max(stop.glob(f"shards/{kind}-*"), key=lambda file: file.stat().st_size)
    damaged.write_bytes(bytes(damaged.stat().st_size))
    check(mine(path, stop, WINDOWED, **settings), records)


def test_a_gap_before_unverified_tasks_is_filled_with_listed_itemsets(tmp_path):
    """With every row in memory the gap's own itemsets need no check, but the later ones do."""
    records, settings = records_of(5), {"kmax": 4, "skip_after": 1, "count_only": True}
    path = save(tmp_path, records)
    with copies_at_each_commit(tmp_path) as stops:
        mine(path, tmp_path / "run", WINDOWED, **settings)
    stop = next(stop for stop in stops if list(stop.glob("shards/keys-*")))
    for task in read_manifest(stop).passes[-1].unverified()[:-1]:
        (stop / task.found.name).unlink()
    check(mine(path, stop, WHOLE, **settings), records)
