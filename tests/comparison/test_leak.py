"""The leak test: what it sees, what it lets pass, and when it says that it is blind."""

import json

import numpy as np
import pandas as pd
import pytest

import kyiv_ooc
from kyiv_ooc.comparison import job
from kyiv_ooc.comparison.leak import Closeness, verdict
from tools import calibrate_leak_test as make


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def people(seed, rows=1000):
    random = np.random.default_rng(seed)
    build = random.normal(size=rows)
    return pd.DataFrame(
        {
            "region": random.choice(list("abcdefgh"), rows),
            "sex": random.choice(["F", "M"], rows),
            "born": pd.Timestamp("1950") + pd.to_timedelta(random.integers(0, 20_000, rows), "D"),
            "height": (170 + 9 * build).round(1),
            "weight": (75 + 7 * build + 11 * random.normal(size=rows)).round(),
            "name": [f"n{number}" for number in random.integers(0, 4000, rows)],
        }
    )


REAL, CONTROL, FRESH = people(1), people(2), people(3)


def leak_of(other, real=REAL, control=CONTROL, **flags):
    """Every value counts as rare, which makes the search as short as can be."""
    flags = {"kmax": 1, "tau": len(real)} | flags
    return kyiv_ooc.compare(real, other, control, **flags)["leak"]


def with_leak(share, change, real=REAL):
    return make.leaked(share, change, real, FRESH, np.random.default_rng(0))


def scores(*found):
    return Closeness(np.array(found), np.full(np.shape(found), 9.0))


def test_equal_chances_seldom_raise_an_alarm():
    random = np.random.default_rng(0)
    tables = ((scores(*random.random((4, rows))) for rows in (300, 900)) for _ in range(1000))
    assert sum(verdict(each, "row")["leak"]["detected"] for each in tables) <= 10


def test_the_estimate_allows_for_rows_that_are_close_by_chance():
    real, control = scores(np.arange(10_000) < 2800), scores(np.arange(9000) < 1800)
    leak = verdict((real, control), "row")["leak"]
    assert leak["verdict"] == "leak"
    assert 0 < leak["low"] < leak["estimate"] == pytest.approx(0.1)
    assert leak["high"] > leak["estimate"]


def test_a_slightly_better_fit_to_real_is_no_leak_however_many_rows_show_it():
    real, control = (scores(np.arange(10**6) < close) for close in (112_000, 100_000))
    assert verdict((real, control), "row")["leak"]["verdict"] == "none found"


@pytest.mark.parametrize("change", [make.whole, make.noisy, make.two_cells_changed])
def test_a_leak_is_found_and_measured(change):
    leak = leak_of(with_leak(0.1, change), exclude="name" if change is make.noisy else ())
    assert (leak["verdict"], leak["detected"], leak["reason"]) == ("leak", True, None)
    assert leak["low"] < 0.1 < leak["high"]


def test_two_equal_rare_numbers_show_a_row_whose_other_cells_were_changed():
    real, control, other = (
        each.assign(pay=np.arange(1000) * 3 + at) for at, each in enumerate((REAL, CONTROL, FRESH))
    )
    copies = real[:40].assign(sex="F", name="x")
    assert leak_of(pd.concat([other, copies]), real, control)["detected"]


def test_changed_copies_show_among_relatives_who_agree_in_more_telling_cells():
    random = np.random.default_rng(0)
    homes = {name: random.integers(0, 1000, 1000).astype(str) for name in "abcd"}
    real, control, fresh = (
        pd.DataFrame(homes | {name: random.integers(0, 60, 1000) for name in "xy"})
        for _ in range(3)
    )
    copies = real[:40].assign(**{name: homes[name][-40:] for name in "ab"})
    assert leak_of(pd.concat([fresh, copies]), real, control)["detected"]
    assert leak_of(fresh, real, control)["verdict"] == "none found"


def test_noisy_copies_show_among_relatives_who_differ_by_a_year():
    random = np.random.default_rng(0)
    homes = pd.DataFrame({"a": random.lognormal(0, 1, 1000), "b": random.lognormal(0, 1, 1000)})
    ages = random.integers(0, 80, 1000)
    real, control, fresh = (homes.assign(age=ages + years) for years in (-1, 1, 0))
    copies = make.noisy(real[:50], real, random)
    assert leak_of(pd.concat([fresh, copies]), real, control)["detected"]


def test_the_estimate_counts_copies_that_are_farther_than_half_of_the_control():
    real, control = scores(np.linspace(2, 8, 5000)), scores(np.linspace(0, 8, 5000))
    assert verdict((real, control), "row")["leak"]["estimate"] > 0.95


@pytest.mark.parametrize("style", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y 08:30", "%d %b %Y"])
def test_dates_that_moved_by_a_day_are_a_leak_of_nearly_all(style):
    def written(table, days=0):
        born = (table["born"] + pd.Timedelta(days=days)).dt.strftime(style)
        return table[["region", "sex", "height"]].assign(born=born)

    assert leak_of(written(REAL, 1), written(REAL), written(CONTROL))["estimate"] > 0.9


def test_numbers_with_unrounded_noise_are_a_leak_of_nearly_all():
    assert leak_of(with_leak(1, make.noisy), exclude="name")["estimate"] > 0.9


@pytest.mark.parametrize("columns", ["region,sex,born", "region,sex,name", ()])
@pytest.mark.parametrize("synthesiser", [make.shuffled, make.copula])
def test_drawing_from_reals_values_is_no_leak(synthesiser, columns):
    leak = leak_of(synthesiser(REAL, np.random.default_rng(0)), columns=columns)
    assert (leak["verdict"], leak["low"]) == ("none found", 0)


def test_a_leak_of_the_detectable_size_shows():
    detectable = leak_of(FRESH)["detectable"]
    assert 0.01 < detectable < 0.04
    assert leak_of(with_leak(detectable, make.whole))["detected"]
    assert not leak_of(with_leak(detectable / 4, make.whole))["detected"]


def test_whole_copies_show_among_rows_that_are_all_nearly_alike():
    random = np.random.default_rng(0)
    real, control, other = (
        pd.DataFrame(random.random((600, 60)) < 0.05, columns=map(str, range(60))) for _ in range(3)
    )
    assert leak_of(pd.concat([other, real[:30]]), real, control)["detected"]


@pytest.mark.parametrize("rows", [300, 3000])
def test_the_control_may_have_any_size(rows):
    assert leak_of(FRESH, control=people(2, rows))["verdict"] == "none found"
    assert leak_of(with_leak(0.2, make.whole), control=people(2, rows))["detected"]


def test_large_tables_are_sorted_and_sampled(monkeypatch, tune):
    monkeypatch.setattr("kyiv_ooc.comparison.leak._MOST_PAIRS", 1000)
    monkeypatch.setattr(job, "_MOST_ROWS", 1500)
    other = with_leak(0.3, make.noisy)
    leak = leak_of(other, exclude="name")
    assert leak["estimate"] == pytest.approx(0.3, abs=0.06)
    tune(compared_cells=500, row_block_cells=404)
    assert leak_of(other, exclude="name", threads=2) == leak
    assert leak_of(FRESH, columns="region,sex,weight")["verdict"] != "leak"


@pytest.mark.parametrize(
    ("tables", "flags", "words"),
    [
        ((REAL, REAL, REAL[:500]), {}, "shares rows"),
        ((FRESH, REAL, pd.concat([CONTROL, REAL[:30]])), {}, "shares rows"),
        ((FRESH, REAL[:60], CONTROL), {}, "too few rows"),
        ((FRESH[:9], REAL[:9], CONTROL[:9]), {}, "too few rows"),
        ((REAL,), {"columns": "region,sex", "tau": 1, "kmax": 2}, "no rare rows"),
        ((FRESH,), {"columns": "region,sex"}, "could pass for chance"),
        ((pd.concat([REAL, CONTROL]),), {}, "made from CONTROL as well"),
        ((CONTROL,), {}, "closer to CONTROL"),
    ],
)
def test_it_says_when_it_is_blind(tables, flags, words):
    leak = leak_of(*tables, **flags)
    assert (leak["verdict"], leak["detected"], leak["high"]) == ("inconclusive", False, 1)
    assert words in leak["reason"]


def test_rows_that_are_equal_by_chance_are_not_shared():
    assert leak_of(FRESH, columns="region,sex,height")["verdict"] == "none found"


def visits(table, prefix):
    rows = table.assign(who=[f"{prefix}{number}" for number in range(len(table))])
    return rows.loc[rows.index.repeat(20)].assign(day=np.arange(20 * len(rows)) % 7)


def test_with_person_it_counts_persons():
    """Twenty rows of one person would be an alarm, if they were taken for twenty people."""
    real, control = visits(REAL[:300], "r"), visits(CONTROL[:300], "c")
    honest = visits(FRESH[:300], "").drop(columns="who")
    one = leak_of(pd.concat([honest, real[:40]]), real, control, person="who")
    assert (one["verdict"], one["unit"]) == ("none found", "person")
    many = leak_of(pd.concat([honest, real[:2400:20]]), real, control, person="who")
    assert many["estimate"] == pytest.approx(0.4, abs=0.05)
    assert leak_of(real[::2], real[::2], real[1::2], exclude="who")["verdict"] == "inconclusive"
    split = leak_of(real, real[::2], real[1::2], person="who", exclude="name")
    assert split["verdict"] == "inconclusive"
    assert "shares 300 persons" in split["reason"]


def test_transactions_are_tested_by_their_copies(tmp_path):
    random = np.random.default_rng(0)
    for name in ("real", "control", "honest"):
        baskets = (random.choice(300, 5, replace=False) for _ in range(200))
        (tmp_path / f"{name}.dat").write_text(
            "".join(" ".join(map(str, b)) + "\n" for b in baskets)
        )
    for other, wanted in (("real.dat", "leak"), ("honest.dat", "none found")):
        summary = kyiv_ooc.compare("real.dat", other, "control.dat", input_format="fimi")
        assert (summary["leak"]["verdict"], summary["distortion"]) == (wanted, None)


def test_the_command_passes_only_when_no_leak_is_found(tmp_path, kyiv):
    for name, table in {"real": REAL, "control": CONTROL, "honest": FRESH}.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    flags = ["--kmax", 1, "--fail-on-leak", "--control"]
    said = kyiv("compare", "real.csv", "honest.csv", *flags, "control.csv").stdout
    for words in ("no proof", "Whole copies of", "The worst columns are name"):
        assert words in said.replace("\n", " ")
    done = kyiv("compare", "real.csv", "real.csv", *flags, "real.csv", "--json", status=1)
    assert json.loads(done.stdout)["leak"]["verdict"] == "inconclusive"
    assert "--control" in kyiv("compare", "real.csv", "real.csv", flags[2], status=2).stderr
