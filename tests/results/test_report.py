import contextlib
import math
import random
import re
import shutil
from collections import Counter
from itertools import combinations

import pyarrow as pa
import pytest

import kyiv_ooc
from kyiv_ooc.api import Run
from kyiv_ooc.events import Observer
from kyiv_ooc.jobs.reporting import advise
from kyiv_ooc.results import scores as tally
from kyiv_ooc.results.report.markup import brief
from kyiv_ooc.results.report.page import gather
from kyiv_ooc.results.scores import Scoring
from tests.oracle import minimal_infrequent, table_baskets
from tests.results.runs import mine_baskets, mine_table, random_baskets, random_table

BROWSER_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
SCRIPT = "<script>alert(1)</script>"
IMAGE = '"><img src=x onerror=alert(2)>'
HOSTILE_NAMES = [SCRIPT, "w" * 300, "town"]
HOSTILE_ROWS = [[IMAGE, "a", "Secretville"], ["b", "c" * 500, "\x1b\u202e"], *[["b", "a", "d"]] * 3]


def rows_at_risk(baskets, kmax, tau):
    return {row for rows in minimal_infrequent(baskets, kmax, tau).values() for row in rows}


@pytest.mark.parametrize("seed", range(2, 6))
def test_facts_match_the_oracle(tmp_path, monkeypatch, tune, seed):
    if seed % 2:  # many windows of rows, and a coarse look-up of columns
        monkeypatch.setattr(tally, "BLOCK", 16)
        tune(column_lookup_bits=2)
    names, rows = random_table(seed)
    kmax, tau = 2 + seed % 3, 1 + seed // 4
    findings = mine_table(tmp_path, names, rows, kmax=kmax, tau=tau, threads=2)
    memory = 1 if seed % 2 else 1 << 30
    facts = gather(findings, Scoring(findings, "elliot"), False, memory, Observer())
    baskets = table_baskets(names, rows)
    itemsets = minimal_infrequent(baskets, kmax, tau)

    for name, freed in zip(names, facts.freed, strict=True):
        without = [[item for item in basket if item[0] != name] for basket in baskets]
        assert findings.summary["rows_at_risk"] - freed == len(rows_at_risk(without, kmax, tau))

    by_row, by_columns = Counter(), Counter()
    for itemset, holders in itemsets.items():
        weight = math.factorial(len(names) - len(itemset))
        columns = sorted(names.index(name) for name, _ in itemset)
        by_row.update(dict.fromkeys(holders, weight))
        by_columns.update(
            dict.fromkeys([*columns, *combinations(columns, 2)], weight * len(holders))
        )
    assert facts.total_score == by_row.total()
    assert facts.bands.sum() == len(by_row)
    assert facts.column_scores == [by_columns[column] for column in range(len(names))]
    pairs = sorted((-score, key) for key, score in by_columns.items() if isinstance(key, tuple))
    assert facts.worst_pairs == [(*key, -score) for score, key in pairs[:10]]

    worst = sorted(by_row, key=lambda row: (-by_row[row], row))[:10]
    assert [row.number for row in facts.worst_rows] == worst
    for row in facts.worst_rows:
        sizes = sorted(len(key) for key, holders in itemsets.items() if row.number in holders)
        assert [len(example.items) for example in row.examples] == sizes[:3]
        for items, support, *_ in row.examples:
            key = frozenset((names[findings.table.column_of(i)], facts.values[i]) for i in items)
            assert row.number in itemsets[key]
            assert support == len(itemsets[key])


def page_of(findings, folder, **arguments):
    Run(findings).report(folder / "report.html", **arguments)
    return (folder / "report.html").read_text("utf-8")


def test_redacting_leaves_every_value_out(tmp_path):
    findings = mine_table(tmp_path, HOSTILE_NAMES, HOSTILE_ROWS)
    plain, redacted = page_of(findings, tmp_path), page_of(findings, tmp_path, redact=True)
    for text in ("Secretville", "onerror", "cccc", "holds personal values"):
        assert text in plain
        assert text not in redacted
    assert "town" in redacted


def mined(folder, names, rows, **flags):
    table = pa.table(dict(zip(names, zip(*rows, strict=True), strict=True)))
    return kyiv_ooc.mine(table, run_dir=folder / "run", **flags)._findings


def words_of(page):
    return re.sub("<[^>]*>", "", page)


def test_a_redacted_page_does_not_spell_out_a_merge(tmp_path):
    rows = [["Secretville"], ["Hushton"], ["c"]]
    findings = mined(tmp_path, ["town"], rows, merge="town:N=Secretville|Hushton")
    assert "Hushton" in page_of(findings, tmp_path)
    assert "Hushton" not in page_of(findings, tmp_path, redact=True)


def test_expected_reidentifications_are_those_of_all_rows(tmp_path):
    findings = mined(tmp_path, ["x", "w"], [["a", "1"], *[["b", "1"]] * 4], weight="w")
    words = words_of(page_of(findings, tmp_path))
    assert "1 of 5 rows" in words
    assert "2.00 re-identifications are expected in all 5 rows" in words


def test_the_page_says_which_condition_failed(tmp_path):
    rows = [["w0", "flu", b] for b in "ABA"] + [["w1", d, b] for d, b in ("xA", "yB")]
    rows += [["w2", d, b] for d, b in ("xA", "yB", "zA")]
    findings = mined(
        tmp_path, ["ward", "ill", "blood"], rows, sensitive=["ill", "blood"], tau=2, l=2
    )
    words = words_of(page_of(findings, tmp_path))
    assert "5 of 8 rows (62.5%) can be placed in a group of at most 2 rows, or have" in words
    assert "at least 3 rows1at least 2 values of ill1at least 2 values of blood0" in words
    assert "One of 3 rows where ward is w0. The rows show at most 1 value of ill.Row" in words
    assert "One of only 2 rows where ward is w1.Row" in words


def test_the_advice_is_what_mine_finds_with_that_flag(tmp_path, monkeypatch):
    draw = random.Random(0)
    rows = [[draw.randrange(18, 90), draw.randrange(1, 30), draw.random() * 50] for _ in range(300)]
    names = ["age", "job", "income"]
    findings = mined(tmp_path, names, rows, kmax=2)
    advice = advise(findings, None, 8 << 30, Observer())
    assert advice.columns.keys() >= {"age:10", "income:5"}
    assert all("rare=" in flag for flag in advice.columns if flag.startswith("job"))
    found = [*advice.rows_at_risk.values(), advice.together]
    for flags, left in zip([*advice.columns, list(advice.columns)], found, strict=True):
        again = mined(tmp_path / "again", names, rows, kmax=2, recode=flags, restart=True)
        assert again.summary["rows_at_risk"] == left

    monkeypatch.setattr("kyiv_ooc.jobs.reporting._MOST_SEARCHED", 100)
    assert not advise(findings, None, 8 << 30, Observer()).rows_at_risk
    least = mined(tmp_path / "less", names, rows, kmax=2, exclude="income").summary["rows_at_risk"]
    assert f"income:5 bands of 5≥ {least}" in words_of(page_of(findings, tmp_path))


def test_transactions_blame_items(tmp_path):
    baskets = [[f"token{item}" for item in basket] for basket in random_baskets(3)]
    findings = mine_baskets(tmp_path, baskets, kmax=3, tau=2)
    page = page_of(findings, tmp_path, score="ihsn")
    assert f"{len(rows_at_risk(baskets, 3, 2))} of 60 rows" in page
    assert "Which items are to blame?" in page
    assert "token" in page
    assert "token" not in page_of(findings, tmp_path, redact=True)


def test_a_table_whose_only_itemsets_weigh_nothing(tmp_path):
    page = page_of(mine_table(tmp_path, ["x"], [["a"], ["b"], ["b"]]), tmp_path, score="ihsn")
    assert "1 of 3 rows" in page


def test_thousands_of_long_names_stay_under_two_megabytes(tmp_path):
    names = [f"{column}" + "&" * 200 for column in range(2000)]
    rows = [[f"{row}" + "<" * 100] * len(names) for row in range(12)]
    page = page_of(mine_table(tmp_path, names, rows, kmax=1), tmp_path)
    assert "12 of 12 rows" in page
    assert len(page.encode()) < 2_000_000


def test_figures_are_brief():
    figures = [brief(number) for number in (0.5, 720, 999.9, 1234, 99_960, 5e6, 1e46)]
    assert figures == ["0.5", "720", "1k", "1.2k", "100k", "5M", "10⁴⁶"]


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    program = next(found, None) or pytest.skip("needs Chromium on PATH")
    with playwright.sync_playwright() as driver:
        launched = driver.chromium.launch(executable_path=program, args=BROWSER_FLAGS)
        with contextlib.closing(launched):
            yield launched


@pytest.mark.parametrize(
    ("width", "rows", "verdict", "texts"),
    [
        (360, HOSTILE_ROWS, "2 of 5 rows (40%) can be singled out", [SCRIPT, IMAGE, r"\x1b\u202e"]),
        (1280, HOSTILE_ROWS * 2, "No row can be singled out", [SCRIPT]),
    ],
    ids=["exposed", "safe"],
)
def test_in_a_browser(browser, tmp_path, width, rows, verdict, texts):
    page_of(mine_table(tmp_path, HOSTILE_NAMES, rows), tmp_path)
    address, events = (tmp_path / "report.html").as_uri(), []
    with contextlib.closing(browser.new_page(viewport={"width": width, "height": 800})) as page:
        for kind in ("console", "pageerror", "dialog"):
            page.on(kind, lambda event: events.append(repr(event)))
        page.on("request", lambda request: events.append(request.url))
        page.goto(address)
        assert page.inner_text("h1").startswith(verdict)
        assert all(text in page.inner_text("body") for text in texts)
        assert page.locator("script, img").count() == 0
        assert page.locator("svg").count() > 0
        assert page.evaluate("getComputedStyle(document.body).margin") == "0px"  # the CSP let it in
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.pdf().startswith(b"%PDF")
    assert events == [address]
