"""Small files that are easy to misread, each judged as ../shared/faults/README.md says."""

import json
import re

import pytest
import typer

import kyiv_ooc
from kyiv_ooc.cli.commands import app
from kyiv_ooc.errors import InputError
from tests.conftest import SHARED

LIST = SHARED / "faults" / "cases.json"
CASES = json.loads(LIST.read_text(encoding="utf-8")) if LIST.exists() else [{"file": "all"}]


def run_command(*arguments):
    """In this process, since starting one for each case would take a minute."""
    command = typer.main.get_command(app)
    with command.make_context("kyiv-ooc", list(map(str, arguments))) as context:
        return command.invoke(context)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_a_file_is_read_rightly_or_refused_for_its_cause(shared, tmp_path, capfd, case):
    source, run_dir = shared / "faults" / case["file"], tmp_path / "run"
    try:
        status = run_command("mine", source, "--json", "--run-dir", run_dir, *case["flags"])
    except InputError as refusal:
        if not case.get("may_refuse"):
            raise
        assert re.search(case["cause"], str(refusal).replace(str(source), ""), re.IGNORECASE)
        return
    assert not status
    assert "rows" in case or "notice" in case, "only a refusal is right"
    printed = capfd.readouterr()
    summary = json.loads(printed.out)
    told = [printed.err, *summary["notices"]]
    if "rows" in case:
        assert (summary["rows"], summary["rows_at_risk"]) == (case["rows"], case["at_risk"])
    else:
        told += summary["columns"]
    if "notice" in case:
        assert re.search(case["notice"], "\n".join(told), re.IGNORECASE)
    itemsets = kyiv_ooc.open_run(run_dir).itemsets()
    values = {value for itemset in itemsets for value in itemset["items"].values()}
    assert set(case.get("values", ())) <= values
