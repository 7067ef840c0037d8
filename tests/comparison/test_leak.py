import json

import numpy as np
import pytest
from pyarrow import csv

import kyiv_ooc
from kyiv_ooc.comparison import distances
from kyiv_ooc.comparison.leak import Share, estimate_leak
from tests.oracle import minimal_infrequent, table_baskets
from tools.calibrate_leak_test import Leak, as_table, leaked


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def people(rows, seed):
    return (12 * np.random.default_rng(seed).random((rows, 9)) ** 3).astype(np.int32)


def compare(real, other, control, **flags):
    return kyiv_ooc.compare(as_table(real), as_table(other), control=as_table(control), **flags)


def test_equal_shares_seldom_raise_an_alarm():
    rng = np.random.default_rng(0)
    alarms = 0
    for _ in range(2000):
        real, control = (
            [Share(int(close), 3000) for close in rng.binomial(3000, [0.001, 0.02, 0.2, 0.7])]
            for _ in range(2)
        )
        alarms += estimate_leak(real, control).detected
    assert 5 <= alarms <= 30


def test_the_estimate_allows_for_rows_that_are_close_by_chance():
    leak = estimate_leak([Share(5, 10000), Share(2800, 10000)], [Share(5, 9000), Share(1800, 9000)])
    assert leak.detected
    assert leak.low < leak.estimate == pytest.approx(0.1)
    assert leak.high > leak.estimate
    assert estimate_leak([Share(0, 0)], [Share(0, 0)]) == (0, 0, 1, False)


@pytest.mark.parametrize("most_rows", [1000, 50])
def test_distances_match_brute_force(monkeypatch, most_rows):
    monkeypatch.setattr(distances, "_MOST_ROWS", most_rows)
    real = people(140, 1)
    other = leaked(people(140, 2), real, Leak(0.3, 2), np.random.default_rng(0))
    holders = {}
    for itemset, rows in minimal_infrequent(
        table_baskets(range(9), real.astype(str)), 2, 1
    ).items():
        holds = np.all([other[:, column] == int(value) for column, value in itemset], axis=0)
        holders.setdefault(min(rows) - 1, []).extend(other[holds][:16])
    measured = range(0, 140, -(-140 // most_rows))
    frequencies = np.stack([np.bincount(column)[column] / 140 for column in real.T], axis=1)
    unusual = sorted(measured, key=lambda row: np.trunc(64 * np.log(frequencies[row])).sum())
    tested = [row for row in unusual[: (len(measured) + 1) // 2] if row in holders]
    nearest = [min((sum(real[row] != each) for each in holders[row]), default=9) for row in tested]
    found = compare(real, other, people(140, 3), kmax=2)["close_rows"]
    assert [each["real"] for each in found[1:]] == [
        {"close": sum(each <= distance for each in nearest), "rows": len(tested)}
        for distance in (1, 2, 3)
    ]


@pytest.mark.parametrize("control_rows", [400, 1200, 4000])
def test_a_leak_is_told_from_chance_with_a_control_of_any_size(control_rows):
    real, other, control = people(1200, 1), people(1200, 2), people(control_rows, 3)
    honest = compare(real, other, control, kmax=2, missing="value")
    assert not honest["leak"]["detected"]
    assert any("sample" in notice for notice in honest["notices"]) == (control_rows != 1200)
    tested = [honest["close_rows"][0][side]["rows"] for side in ("real", "control")]
    assert tested[0] == pytest.approx(tested[1], rel=0.3)
    other = leaked(other, real, Leak(0.3, 1), np.random.default_rng(0))
    leak = compare(real, other, control, kmax=2)["leak"]
    assert leak["detected"]
    assert leak["low"] < 0.3 < leak["high"]


def test_controls_that_cannot_serve():
    real = people(300, 1)
    with pytest.raises(kyiv_ooc.InputError, match="same size"):
        compare(real, real, real[:50])
    with pytest.raises(kyiv_ooc.InputError, match="--person"):
        compare(real, real, real, person="c0")
    assert "same table" in " ".join(compare(real, real, real, kmax=2)["notices"])
    assert "closer to CONTROL" in " ".join(compare(people(300, 2), real, real, kmax=2)["notices"])


def test_the_command_fails_on_a_leak(tmp_path, kyiv):
    for seed, name in enumerate(["real.csv", "control.csv", "honest.csv"]):
        csv.write_csv(as_table(people(300, seed)), tmp_path / name)
    flags = ["--control", "control.csv", "--fail-on-leak"]
    assert "no proof" in kyiv("compare", "real.csv", "honest.csv", *flags).stdout.replace("\n", " ")
    done = kyiv("compare", "real.csv", "real.csv", *flags, "--json", status=1)
    assert json.loads(done.stdout)["leak"]["estimate"] == 1
    assert "--control" in kyiv("compare", "real.csv", "real.csv", flags[-1], status=2).stderr
