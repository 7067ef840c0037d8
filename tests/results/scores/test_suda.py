import csv
import math
from collections import Counter, defaultdict

import pyarrow.parquet as pq
import pytest

from kyiv_ooc.api import Run
from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.events import Observer
from kyiv_ooc.results import scores as output
from kyiv_ooc.results import scores as tally
from tests.oracle import minimal_infrequent, table_baskets
from tests.results.runs import mine_baskets, mine_table, random_baskets, random_table

WEIGHTS = {
    "elliot": lambda width, size: math.factorial(width - size),
    "ihsn": lambda width, size: (2 ** (width - size) - 1) / math.comb(width, size),
}


def records(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def risk_table(findings, by="row", score="elliot", sampling_fraction=0.01):
    return Run(findings).risk(by, score=score, sampling_fraction=sampling_fraction)


def write_risk(findings, path, by="row", score="elliot", raw=False, observer=None):
    Run(findings, observer).export_risk(path, by, score=score, raw=raw)


def notices(table):
    return table.schema.metadata[b"notices"].decode()


def contributions(findings, by, score="elliot"):
    rows = risk_table(findings, by, score).to_pylist()
    return {tuple(row.values())[:-1]: row["contribution"] for row in rows}


@pytest.mark.parametrize("name", ["guide", "testdata", "testdata2_missing"])
def test_scores_match_sdcmicro(tmp_path, shared, name):
    names, *rows = records(shared / "data" / "suda" / f"{name}.csv")
    findings = mine_table(tmp_path, names, rows, kmax=None)

    def both(score, by, theirs):
        write_risk(findings, tmp_path / "out.csv", by, score)
        expected = records(shared / "data" / "suda" / f"{name}.{score}.{theirs}.csv")
        return records(tmp_path / "out.csv")[1:], expected[1:]

    for score in WEIGHTS:
        for ours, theirs in zip(*both(score, "row", "rows"), strict=True):
            assert int(ours[0]) == int(theirs[0]) + 1
            assert float(ours[1]) == pytest.approx(float(theirs[1]), rel=1e-9)
            assert float(ours[2]) == pytest.approx(float(theirs[2]), rel=1e-5)
        for by, file in (("column", "attributes"), ("value", "levels")):
            ours, theirs = (
                {tuple(record[:-1]): float(record[-1]) for record in side}
                for side in both(score, by, file)
            )
            assert ours == pytest.approx(theirs, rel=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_scores_match_the_oracle(tmp_path, seed):
    names, rows = random_table(seed)
    tau, kmax, score = 1 + seed % 3, 2 + seed % 5, list(WEIGHTS)[seed % 2]
    findings = mine_table(tmp_path, names, rows, kmax=kmax, tau=tau)
    baskets = table_baskets(names, rows)
    sizes, by_item = defaultdict(list), {item: 0 for basket in baskets for item in basket}
    for itemset, holders in minimal_infrequent(baskets, kmax, tau).items():
        for row in holders:
            sizes[row].append(len(itemset))
            for item in itemset:
                by_item[item] += WEIGHTS[score](len(names), len(itemset))
    numbers = range(1, len(rows) + 1)
    suda = [sum(WEIGHTS[score](len(names), size) for size in sizes[row]) for row in numbers]
    paired = 2 * list(Counter(map(tuple, rows)).values()).count(2)
    power = 1 + (8 - len(names)) / 20
    scale = sum(each**-power for each in suda if each)

    table = risk_table(findings, "row", score, 0.2)
    assert table.to_pydict() == {
        "row": list(numbers),
        "suda": pytest.approx(suda, rel=1e-12),
        "dis_suda": pytest.approx([s and 1 / (1 + paired * 4 / (s**power * scale)) for s in suda]),
        "itemsets": [len(sizes[row]) for row in numbers],
        "smallest_size": [min(sizes[row], default=0) for row in numbers],
    }
    assert ("--tau" in notices(table)) == (tau > 1)
    by_column = {name: sum(s for item, s in by_item.items() if item[0] == name) for name in names}
    assert contributions(findings, "column", score) == pytest.approx(
        {(name,): part and 100 * part / sum(suda) for name, part in by_column.items()}
    )
    assert contributions(findings, "value", score) == pytest.approx(
        {item: part and 100 * part / by_column[item[0]] for item, part in by_item.items()}
    )


def test_twins_count_in_full(tmp_path):
    rows = [list(row) for row in ("xxpp", "xxqq", "yypp", "yyqq")]
    table = risk_table(mine_table(tmp_path, list("abcd"), rows, kmax=None))
    assert table["itemsets"].to_pylist() == [4] * 4
    assert table["suda"].to_pylist() == [8] * 4
    assert "dis_suda of 1" in notices(table)
    assert "--kmax" not in notices(table)


def test_a_search_cut_short_is_pointed_out(tmp_path):
    heard, observer = [], Observer()
    observer.notice = heard.append
    write_risk(mine_table(tmp_path, *random_table(5), kmax=1), tmp_path / "o", observer=observer)
    assert any("--kmax all" in notice for notice in heard)


@pytest.mark.parametrize("by", ["row", "column", "value"])
def test_bytes_are_the_same_in_many_passes(tmp_path, monkeypatch, by):
    findings = mine_table(tmp_path, *random_table(5), kmax=4, tau=2)
    monkeypatch.setattr(tally, "BLOCK", 4)
    write_risk(findings, tmp_path / "one.csv", by)
    monkeypatch.setattr(output, "working_memory", lambda *_: 100)
    write_risk(findings, tmp_path / "many.csv", by)
    assert (tmp_path / "many.csv").read_bytes() == (tmp_path / "one.csv").read_bytes()


def test_a_table_of_scores_larger_than_the_budget_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(output, "working_memory", lambda *_: 100)
    with pytest.raises(ResourceError, match="streams"):
        risk_table(mine_table(tmp_path, *random_table(5)))


@pytest.mark.parametrize(
    ("width", "score", "scaled"),
    [(28, "elliot", False), (150, "elliot", False), (200, "elliot", True), (1100, "ihsn", True)],
)
def test_wide_tables_neither_overflow_nor_reverse(tmp_path, width, score, scaled):
    rows = [["a"] * width for _ in range(5)]
    rows[0][:2] = "bb"
    rows[1][2] = "b"
    findings = mine_table(tmp_path, [f"c{column}" for column in range(width)], rows, kmax=1)
    table = risk_table(findings, "row", score)
    unit = 1 if scaled else WEIGHTS[score](width, 1)
    assert table["suda"].to_pylist() == pytest.approx([2 * unit, unit, 0, 0, 0])
    assert table["dis_suda"].null_count == 5
    assert "dis_suda is left empty" in notices(table)
    assert ("scaled" in notices(table)) == scaled
    assert contributions(findings, "column", score)["c0",] == pytest.approx(100 / 3)
    write_risk(findings, tmp_path / "out.csv", "row", score)
    assert records(tmp_path / "out.csv")[5] == ["5", "0", "", "0", "0"]


def test_a_safe_table_scores_zero(tmp_path):
    findings = mine_table(tmp_path, ["=x", "y"], [["@a", "-9"]] * 2)
    expected = {
        "row": "row,suda,dis_suda,itemsets,smallest_size\n1,0,0,0,0\n2,0,0,0,0\n",
        "column": "column,contribution\n'=x,0\ny,0\n",
        "value": "column,value,contribution\n'=x,'@a,0\ny,-9,0\n",
    }
    for by, text in expected.items():
        write_risk(findings, tmp_path / "out.csv", by)
        assert (tmp_path / "out.csv").read_text() == text
        write_risk(findings, tmp_path / "out.csv", by, raw=True)
        assert (tmp_path / "out.csv").read_text() == text.replace("'", "")
        write_risk(findings, tmp_path / "out.parquet", by)
        assert pq.read_table(tmp_path / "out.parquet").equals(risk_table(findings, by))


def test_transactions_are_weighed_by_the_longest(tmp_path):
    baskets = random_baskets(2)
    findings = mine_baskets(tmp_path, baskets, kmax=3)
    weights = {key: math.factorial(5 - len(key)) for key in minimal_infrequent(baskets, 3, 1)}
    total = sum(weights.values())
    assert sum(risk_table(findings)["suda"].to_pylist()) == total
    share = 100 * sum(weight for key, weight in weights.items() if "3" in key) / total
    assert contributions(findings, "value")[None, "3"] == pytest.approx(share)
    with pytest.raises(InputError, match="--by value"):
        risk_table(findings, "column")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "rows"}, "--by"),
        ({"score": "suda"}, "--score"),
        ({"sampling_fraction": 0}, "--sampling-fraction"),
        ({"sampling_fraction": 1.5}, "--sampling-fraction"),
        ({"sampling_fraction": math.nan}, "--sampling-fraction"),
    ],
)
def test_bad_arguments(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        risk_table(mine_table(tmp_path, ["x"], [["a"]]), **arguments)
