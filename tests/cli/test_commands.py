"""Each command, end to end, against the oracle."""

import csv
import json
import os
import shlex
import shutil

import pytest

from tests.command import REPOSITORY, Command
from tests.oracle import minimal_infrequent, table_baskets
from tests.platforms import posix_only

EXAMPLE = REPOSITORY / "examples/survey.csv"


def oracle(path, kmax, tau=1):
    with open(path, newline="") as lines:
        names, *rows = csv.reader(lines)
    return minimal_infrequent(table_baskets(names, rows), kmax, tau)


def parsed(jsonl):
    records = map(json.loads, jsonl.splitlines())
    return {frozenset(record["items"].items()): record["rows"] for record in records}


@pytest.fixture(scope="module")
def truth():
    return oracle(EXAMPLE, 3)


@pytest.fixture(scope="module")
def at_risk(truth):
    return len({row for rows in truth.values() for row in rows})


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    return folder, Command(folder)("mine", EXAMPLE, env={"PYTHONPROFILEIMPORTTIME": "1"})


@pytest.fixture
def mined(kyiv, tmp_path, first_run):
    """The command, in a folder that holds the example's finished run."""
    shutil.copytree(first_run[0] / "survey.kyiv", tmp_path / "survey.kyiv")
    return kyiv


def test_the_summary_leads_to_the_itemsets(first_run, mined, truth, at_risk):
    _, done = first_run
    assert f"{at_risk:,} of 2,000 rows" in done.stdout
    assert "Memory budget" in done.stderr
    listing = next(line for line in done.stdout.splitlines() if line.startswith("List"))
    program, *arguments = shlex.split(listing.partition(":")[2])
    assert program == "kyiv-ooc"
    assert parsed(mined(*arguments, "--format", "jsonl").stdout) == truth


def test_a_local_run_on_csv_imports_neither_dask_nor_pandas(first_run):
    imported = {line.split("|")[-1].strip() for line in first_run[1].stderr.splitlines()}
    assert "numba" in imported
    assert not imported & {"dask", "distributed", "pandas"}


def test_status_as_json(mined, truth, at_risk):
    summary = mined.json("status", "survey.kyiv", "--verify")
    assert (summary["rows"], summary["tau"], summary["kmax"]) == (2000, 1, 3)
    assert (summary["complete"], summary["rows_at_risk"]) == (True, at_risk)
    assert summary["itemsets_by_size"] == {
        str(size): sum(len(itemset) == size for itemset in truth) for size in (1, 2, 3)
    }


def test_verify_names_a_damaged_file(mined, tmp_path):
    shard = min((tmp_path / "survey.kyiv").rglob("*.h5"))
    shard.write_bytes(shard.read_bytes()[:-1])
    assert shard.name in mined("status", "survey.kyiv", "--verify", status=3).stderr


def test_a_pipe_in_and_a_pipe_out(kyiv, tmp_path, truth):
    flags = ("-o", "-", "--format", "jsonl", "--json", "--mem-budget", "512M")
    done = kyiv("mine", "-", *flags, stdin=EXAMPLE.read_bytes())
    assert parsed(done.stdout) == truth
    summary = json.loads(done.stderr.splitlines()[-1])
    assert 50 << 20 < summary["peak_rss_bytes"] <= 512 << 20
    kyiv("resume", "stdin.kyiv", "-o", "found.jsonl")
    assert (tmp_path / "found.jsonl").read_text() == done.stdout


def test_other_settings_are_refused_until_restart(mined):
    refusal = mined("mine", EXAMPLE, "--tau", "2", "--run-dir", "survey.kyiv", status=2).stderr
    assert all(word in refusal for word in ("tau", "--restart", "--run-dir"))
    summary = mined.json("mine", EXAMPLE, "--tau", "2", "--kmax", "2", "--restart", "--no-bounds")
    assert summary["itemsets"] == len(oracle(EXAMPLE, 2, 2))


def test_export_filters(mined, truth):
    rows = sorted(rows[0] for itemset, rows in truth.items() if len(itemset) == 2)[:20]
    filters = ("--size", "1,2", "--column", "region", "--row", ",".join(map(str, rows)))
    wanted = {
        itemset: holders
        for itemset, holders in truth.items()
        if len(itemset) <= 2 and "region" in dict(itemset) and holders[0] in rows
    }
    assert wanted
    assert parsed(mined("export", "survey.kyiv", "--format", "jsonl", *filters).stdout) == wanted


def test_the_gate_says_by_how_much_and_what_is_to_blame(mined, at_risk):
    assert mined.json("mine", EXAMPLE, "--max-at-risk", at_risk)["gate"]["passed"]
    failure = mined("mine", EXAMPLE, "--max-at-risk", at_risk - 7, status=1).stderr
    assert "7 more than" in failure
    assert "itemsets: age (" in failure


def test_risk_and_report(mined, tmp_path, at_risk):
    scores = list(csv.DictReader(mined("risk", "survey.kyiv").stdout.splitlines()))
    assert sum(float(row["suda"]) > 0 for row in scores) == at_risk
    assert "personal values" in mined("report", "survey.kyiv", "-o", "page.html").stderr
    assert f"{at_risk:,}" in (tmp_path / "page.html").read_text()


def test_plan_takes_a_mine_line_and_writes_nothing(kyiv, tmp_path, truth):
    flags = ("--run-dir", "r.kyiv", "-o", "found.csv", "--max-at-risk", "0")
    assert len(truth) / 3 < kyiv.json("plan", EXAMPLE, *flags)["itemsets"] < len(truth) * 3
    assert "itemsets" in kyiv("plan", EXAMPLE).stdout
    assert not os.listdir(tmp_path)


def test_protect_says_what_it_did_and_what_it_does_not_promise(kyiv, tmp_path):
    done = kyiv("protect", EXAMPLE, "--kmax", "2", "--keep", "region", "-o", "safe.csv")
    assert not oracle(tmp_path / "safe.csv", 2)
    with open(tmp_path / "safe.csv", newline="") as lines:
        blanks = sum(row.count("") for row in csv.reader(lines))
    said = " ".join(done.stdout.split())
    assert f"Blanked {blanks:,} cells" in said
    assert all(limit in said for limit in ("larger", "pattern of blanks", "outside knowledge"))


def test_a_budget_too_small_names_one_that_would_do(kyiv):
    assert "--mem-budget" in kyiv("mine", EXAMPLE, "--mem-budget", "20M", status=3).stderr


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["export", "survey.kyiv"], 0),
        (["mine", EXAMPLE, "-o", "-"], 0),
        (["mine", EXAMPLE, "-o", "-", "--max-at-risk", "0"], 141),
        (["mine", EXAMPLE, "--max-at-risk", "0"], 1),
    ],
)
def test_a_closed_pipe_ends_quietly_and_passes_no_gate(mined, arguments, status):
    reading, writing = os.pipe()
    os.close(reading)
    with mined.start(*arguments, "--quiet", stdout=writing) as process:
        os.close(writing)
        said = process.stderr.read().decode()
    assert process.returncode == status
    assert all(line.startswith("Note: ") for line in said.splitlines())


@posix_only("such a name is not allowed")
def test_odd_names_in_an_ascii_locale(kyiv, tmp_path):
    (tmp_path / "t\x1b[1m.csv").write_bytes("вік,s\x1b[31mex\n30,F\n30,M\n41,F\n".encode())
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = kyiv("mine", "t\x1b[1m.csv", "--header", "--max-at-risk", "0", env=locale, status=1)
    assert "\x1b" not in done.stdout + done.stderr
    assert r"s\x1b[31mex" in done.stdout
    assert r"\u0432" in done.stdout
