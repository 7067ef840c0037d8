import csv
import math
import random
from collections import Counter, defaultdict
from decimal import Decimal, localcontext

import numpy as np
import pyarrow as pa
import pytest

import kyiv_ooc
from kyiv_ooc.events import Observer
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.results import scores as output
from kyiv_ooc.results.groups import group_supports
from kyiv_ooc.table import encoded
from kyiv_ooc.table.encoding.encode import encode


def mine(tmp_path, columns, **flags):
    return kyiv_ooc.mine(pa.table(columns), run_dir=tmp_path / "run", threads=1, **flags)


def notices(table):
    return table.schema.metadata[b"notices"].decode()


def exact_risk(weights):
    """The published formulas, with 100 digits."""
    with localcontext(prec=100):
        size = len(weights)
        p = size / sum(map(Decimal, weights))
        if p == 1:
            return 1 / size
        q = p / (1 - p)
        return float({1: -q * p.ln(), 2: q + q * q * p.ln()}.get(size, p / (size - 1 + p)))


def sample(seed):
    rng = random.Random(seed)
    return {
        "a": [rng.choice(["x", "y", "z", None]) for _ in range(90)],
        "b": [str(int(20 * rng.random() ** 3)) for _ in range(90)],
        "weight": [rng.choice([1.0, 1 + rng.random() / 5, rng.uniform(1, 900)]) for _ in range(90)],
        "home": [rng.choice([None, *range(25)]) for _ in range(90)],
    }


@pytest.mark.parametrize("keys", [7, 8])
@pytest.mark.parametrize("weight", ["sampling_weight", "varied_weight"])
def test_risks_match_sdcmicro(tmp_path, shared, keys, weight):
    def records(path):
        with open(path, newline="", encoding="utf-8") as file:
            return list(csv.DictReader(file))

    peers = shared / "data" / "peers"
    run = kyiv_ooc.mine(
        peers / "survey.csv",
        run_dir=tmp_path / "run",
        columns=list(records(peers / "survey.csv")[0])[:keys],
        weight=weight,
        household="ori_hid",
        kmax=1,
    )
    run.export_risk(tmp_path / "risk.csv", individual=True)
    ours = records(tmp_path / "risk.csv")
    varied = ".varied" if weight == "varied_weight" else ""
    theirs = records(peers / f"survey.keys{keys}{varied}.rows.csv")
    assert list(ours[0]) == list(theirs[0])
    for name in theirs[0]:
        expected = [float(row[name]) for row in theirs]
        assert [float(row[name]) for row in ours] == pytest.approx(expected, rel=1e-9)
    totals = {(row["keys"], row["weight"]): row for row in records(peers / "survey.global.csv")}
    expected = float(totals[f"keys{keys}", weight]["expected_reidentifications"])
    assert run.summary["expected_reidentifications"] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_risks_match_the_formulas(tmp_path, seed):
    columns = sample(seed)
    run = mine(tmp_path, columns, weight="weight", household="home", count_only=True)
    keys, weights = list(zip(columns["a"], columns["b"], strict=True)), defaultdict(list)
    for key, weight in zip(keys, columns["weight"], strict=True):
        weights[key].append(weight)
    risks = [exact_risk(weights[key]) for key in keys]
    homes = [-1 - row if home is None else home for row, home in enumerate(columns["home"])]
    safe = {
        home: math.prod(1 - risk for risk, own in zip(risks, homes, strict=True) if own == home)
        for home in homes
    }
    table = run.risk(individual=True)
    assert table.to_pydict() == {
        "row": list(range(1, 91)),
        "fk": [len(weights[key]) for key in keys],
        "Fk": pytest.approx([sum(weights[key]) for key in keys], rel=1e-13),
        "individual_risk": pytest.approx(risks, rel=1e-12),
        "household_risk": pytest.approx([1 - safe[home] for home in homes], rel=1e-10),
    }
    assert "missing key cell" in notices(table)
    assert "household of one" in notices(table)
    assert run.summary["expected_reidentifications"] == pytest.approx(sum(risks), rel=1e-12)
    assert run.summary["smallest_group"] == min(map(len, weights.values()))


def test_risks_keep_their_digits_at_extreme_weights(tmp_path):
    weights = [1.0, 1.1, 1e300, *(1 + 10.0**power for power in range(-15, 16))]
    groups = [[weight] * size for weight in weights for size in (1, 2, 3)]
    columns = {
        "key": [number for number, group in enumerate(groups) for _ in group],
        "weight": [weight for group in groups for weight in group],
    }
    risks = mine(tmp_path, columns, weight="weight").risk(individual=True)["individual_risk"]
    expected = [exact_risk(group) for group in groups for _ in group]
    assert risks.to_pylist() == pytest.approx(expected, rel=1e-13, abs=0)
    assert max(risks.to_pylist()) == 1


def test_bytes_are_the_same_in_many_windows(tmp_path, monkeypatch, tune):
    tune(row_block_cells=16)
    run = mine(tmp_path, sample(4), weight="weight", household="home")
    run.export_risk(tmp_path / "one.csv", individual=True)
    monkeypatch.setattr(output, "working_memory", lambda *_: 100)
    run.export_risk(tmp_path / "many.csv", individual=True)
    assert (tmp_path / "many.csv").read_bytes() == (tmp_path / "one.csv").read_bytes()
    assert not list(run.run_dir.glob(".*"))


def test_without_weights_the_table_is_the_population(tmp_path):
    run = mine(tmp_path, {"a": list("xyyzzzz")})
    table = run.risk(individual=True)
    assert table.column_names == ["row", "fk", "Fk", "individual_risk"]
    assert table["individual_risk"].to_pylist() == [1, 0.5, 0.5, 0.25, 0.25, 0.25, 0.25]
    assert "--weight" in notices(table)
    assert "expected_reidentifications" not in run.summary
    with pytest.raises(kyiv_ooc.InputError, match="--by column"):
        run.risk("column", individual=True)


@pytest.mark.parametrize("seed", range(8))
def test_the_smallest_group_is_kept_with_the_run(tmp_path, tune, seed):
    tune(row_block_cells=16)
    rng = random.Random(seed)
    rows = [(rng.choice("xyz"), rng.choice(["p", "q", None])) for _ in range(12 * (1 + seed))]
    rows.sort(key=Counter(rows).get, reverse=True)
    mine(tmp_path, dict(zip("ab", zip(*rows, strict=True), strict=True)), tau=1 + seed % 2)
    summary = kyiv_ooc.open_run(tmp_path / "run").summary
    assert summary["smallest_group"] == min(Counter(rows).values())


@pytest.mark.parametrize("role", ["person", "sensitive", None])
def test_group_supports_count_rows_or_different_values(tmp_path, tune, role):
    tune(row_block_cells=16)
    columns, seen = sample(5), defaultdict(set)
    for row, key in enumerate(columns["a"]):
        seen[key] |= {columns["home"][row] if role else row} - {None, ""}
    options = ReadOptions(columns=("a",), **{role: "home"} if role else {})
    description = encode(pa.table(columns), options, tmp_path, 1 << 28, Observer())
    table = encoded.EncodedTable(tmp_path, description)
    supports = np.concatenate(list(group_supports(table, table.counted, 100, Observer(), tmp_path)))
    assert supports.tolist() == [max(1, len(seen[key])) for key in columns["a"]]
