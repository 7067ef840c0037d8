"""Who paid for a copy, in the summary and on the page for a release board."""

import hashlib
import random
import re
from collections import Counter
from itertools import combinations

import pytest

import kyiv_ooc
from kyiv_ooc.cli.protect import describe_protection
from tests.protection.tables import protect

KEYS = ["town", "job", "age"]
NAMES = [*KEYS, "weight", "home"]


def survey(rows=400):
    rng = random.Random(3)
    return [
        [
            f"<b>t{int(9 * rng.random() ** 3)}",
            rng.choice(["NA", "", *(f"j{int(40 * rng.random() ** 4)}" for _ in range(8))]),
            str(rng.randrange(20, 32)),
            str(rng.randrange(1, 50)),
            str(number // 2),
        ]
        for number in range(rows)
    ]


def shares(rows, columns):
    totals = Counter()
    for row in rows:
        if not {"", "NA"} & set(cells := tuple(row[column] for column in columns)):
            totals[cells] += int(row[3])
    return Counter({cells: total / totals.total() for cells, total in totals.items()})


@pytest.mark.parametrize("flags", [{"tau": 2}, {"k": 4}])
def test_the_summary_agrees_with_a_recount_of_the_copy(flags, folder):
    rows, flags = survey(), flags | {"columns": KEYS, "na": "NA", "weight": "weight"}
    summary, copy = protect(NAMES, rows, household="home", **flags)
    cells = [
        (KEYS[at], old[at], new[at]) for old, new in zip(rows, copy, strict=True) for at in range(3)
    ]
    held = Counter((key, old) for key, old, _ in cells if old not in ("", "NA"))
    changed = Counter((key, old) for key, old, new in cells if old != new)
    worst = sorted((changed[each] / n for each, n in held.items() if n >= 50), reverse=True)[:10]
    assert [each["changed"] / each["rows"] for each in summary["categories"]] == worst
    for each in summary["categories"] + summary["largest_lost"]:
        category = each["column"], each["value"]
        assert (each["rows"], each["changed"]) == (held[category], changed[category])
    lost = [each for each, n in held.items() if n == changed[each] > summary["tau"]]
    assert summary["categories_lost"] == len(lost)
    complete = [sum(not {"", "NA"} & set(row[:3]) for row in table) for table in (rows, copy)]
    assert list(summary["complete_rows"].values()) == complete
    for size, name in enumerate(("columns", "pairs"), 1):
        gaps = [
            (shares(rows, some) - shares(copy, some)).total()
            for some in combinations(range(3), size)
        ]
        assert summary["distortion"][name] == pytest.approx(sum(gaps) / 3, abs=1e-6)
    assert summary["input_sha256"] == hashlib.sha256((folder / "in.csv").read_bytes()).hexdigest()
    for when, path in (("before", "in.csv"), ("after", "out.csv")):
        risks = kyiv_ooc.mine(path, household="home", **flags).risk(individual=True).to_pydict()
        for kind, figures in summary["weighted_risk"][when].items():
            own = risks[f"{kind}_risk"]
            assert figures == pytest.approx({"expected": sum(own), "highest": max(own)})
    assert f"{complete[0]} before, {complete[1]} now" in " ".join(
        describe_protection(summary).split()
    )


def test_a_category_that_loses_most_of_its_cells_gets_an_offer_that_helps():
    rows = [
        [town, str(number % 6)] for town in ["Kyiv"] * 3 + ["Lviv", "Odesa"] for number in range(6)
    ]
    summary, _ = protect(["town", "ward"], rows, keep="ward")
    assert summary["categories_lost"] == 2
    ((flag, rule),) = (offer["flags"] for offer in summary["offers"])
    assert protect(["town", "ward"], rows, **{flag[2:]: rule})[0]["blanks"] == 0


def test_the_page_is_offline_and_users_text_stays_text(folder):
    flags = {"columns": KEYS, "weight": "weight", "merge": "town:<i>far=<b>t7|<b>t8"}
    summary, _ = protect(NAMES, survey(80), report="page.html", **flags)
    page = (folder / "page.html").read_text("utf-8")
    assert "&lt;b&gt;t0" in page and not re.search("<b>|<i>|<script|https?:", page)
    assert hashlib.sha256((folder / "out.csv").read_bytes()).hexdigest() in page
    assert summary["input_sha256"] in page and "Individual risk" in page
    protect(NAMES, survey(80), report="page.html", threads=1, mem_budget="3G", **flags)
    assert (folder / "page.html").read_text("utf-8") == page
    protect(NAMES, survey(80), report="page.html", redact=True, **flags)
    assert not re.search(r"&gt;(t\d|far)|\bj\d", (folder / "page.html").read_text("utf-8"))


def test_the_page_uses_the_files_labels(folder):
    pandas, pyreadstat = pytest.importorskip("pandas"), pytest.importorskip("pyreadstat")
    labels = {"column_labels": ["Sex at birth"], "variable_value_labels": {"v1": {1: "woman"}}}
    pyreadstat.write_sav(pandas.DataFrame({"v1": [1, 1, 2]}), "in.sav", **labels)
    kyiv_ooc.protect("in.sav", "out.csv", report="page.html")
    page = (folder / "page.html").read_text("utf-8")
    assert "Sex at birth" in page and "woman" in page
