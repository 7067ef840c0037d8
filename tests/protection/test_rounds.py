"""Whichever way the blanks are chosen, the oracle finds nothing, and cells were only blanked."""

import random

import pytest

import kyiv_ooc
from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.protection.methods import greedy, local_search, peeling
from tests.oracle import minimal_infrequent
from tests.protection.tables import blanked, found, random_table, rows_of


@pytest.mark.parametrize("missing", ["skip", "value"])
@pytest.mark.parametrize("seed", range(7))
def test_nothing_is_left(seed, missing, method):
    names, rows = random_table(seed)
    kmax, tau = [2, 3, "all", 1][seed % 4], [1, 2, 4, 1, 7][seed % 5]
    summary, copy = blanked(names, rows, kmax=kmax, tau=tau, missing=missing)
    assert not found(names, copy, kmax, tau, missing)
    before = found(names, rows, kmax, tau, missing)
    assert summary["rows_at_risk"] == len({row for holders in before.values() for row in holders})
    assert bool(before) == bool(summary["blanks"])


@pytest.mark.parametrize("missing", ["skip", "value"])
@pytest.mark.parametrize("seed", range(2))
def test_kept_columns_are_spared_when_they_are_safe_by_themselves(seed, missing, method):
    names, rows = random_table(seed, rows=90, width=5)
    for number, row in enumerate(rows):
        row[1], row[3] = f"a{number % 5}", f"b{number % 6}"
    summary, copy = blanked(names, rows, tau=2, keep=["col1,col3"], missing=missing)
    assert not found(names, copy, 3, 2, missing)
    assert summary["blanks"] > 0
    assert summary["blanks_by_column"]["col1"] == summary["blanks_by_column"]["col3"] == 0


def test_a_kept_cell_goes_when_nothing_else_would_do(method):
    rows = [["a", "x"], ["a", "x"], ["b", "x"]]
    summary, copy = blanked(["kept", "other"], rows, keep="kept")
    assert copy == [["a", "x"], ["a", "x"], ["", "x"]]
    assert any("in spite of --keep" in notice for notice in summary["notices"])


def test_the_blank_that_harms_no_other_row_is_chosen():
    rows = [list(row) for row in ["axp", "axq"] + ["ayp", "ayq", "bxq", "byp", "byq", "ayp"] * 2]
    rows += [list("bxp")] * 3 + [list("cxp"), list("cxp"), list("cyp")]
    summary, copy = blanked(["one", "two", "three"], rows, kmax=2)
    assert summary["blanks"] == 1
    assert not found(["one", "two", "three"], copy, 2, 1)


def test_the_local_search_needs_the_fewest_blanks(monkeypatch):
    names, rows = random_table(5, rows=400, width=6)
    blanks = [blanked(names, rows, fewest_blanks=True)[0]["blanks"]]
    for method, limit in ((local_search, "MOST_CELLS"), (peeling, "MOST_SUBSETS_IN_A_ROW")):
        monkeypatch.setattr(method, limit, 0)
        blanks.append(blanked(names, rows, fewest_blanks=True)[0]["blanks"])
    assert blanks[0] < min(blanks[1:])


def assert_the_same_copy_past_every_threshold(tune, **flags):
    names, rows = random_table(5, rows=300, width=6)
    if "person" in flags:
        names = [*names, "who"]
        rows = [[rows[n % 90][0], *row[1:], f"p{n % 90}"] for n, row in enumerate(rows)]
    _, first = blanked(names, rows, threads=1, **flags)
    tune(copy_block_cells=700, call_subsets=300, peeling_batch_cells=400, merge_bytes=1000)
    tune(greedy_span_rows=70, greedy_window_bytes=0)
    assert blanked(names, rows, threads=2, skip_after=1, **flags)[1] == first


def test_the_copy_does_not_depend_on_threads_or_memory(method, monkeypatch, tune):
    monkeypatch.setattr(greedy, "MOST_ENTRIES_IN_A_ROW", 30)
    assert_the_same_copy_past_every_threshold(tune)


@pytest.mark.parametrize("flags", [{}, {"k": 3}, {"kmax": 2, "missing": "value"}])
def test_nor_does_it_with_persons(flags, tune):
    assert_the_same_copy_past_every_threshold(tune, person="who", **flags)


@pytest.mark.parametrize("tau", [3, 10**12])
def test_too_few_rows_lose_every_cell(tau, method):
    rows = [["a", "x"], ["a", "x"], ["b", "y"]]
    assert blanked(["one", "two"], rows, tau=tau)[1] == [["", ""]] * 3
    with pytest.raises(InputError, match="--missing skip"):
        blanked(["one", "two"], rows, tau=tau, missing="value")


@pytest.mark.parametrize("seed", range(3))
def test_transactions_lose_only_tokens(seed, method, folder):
    rng, tau = random.Random(seed), 1 + seed % 3
    baskets = [
        [str(int(25 * rng.random() ** 2)) for _ in range(rng.randint(1, 7))] for _ in range(60)
    ] + [["77"], ["78", "79"]]
    rng.shuffle(baskets)
    (folder / "in.dat").write_text("".join(" ".join(basket) + "\n" for basket in baskets))
    summary = kyiv_ooc.protect("in.dat", "out.dat", tau=tau)
    lines = (folder / "out.dat").read_text().splitlines()
    copy = [line.split() for line in lines]
    assert not minimal_infrequent(copy, 3, tau)
    pairs = list(zip(baskets, copy, strict=True))
    assert lines == [" ".join(token for token in old if token in new) for old, new in pairs]
    assert summary["blanks"] == sum(len(set(old) - set(new)) for old, new in pairs)
    assert summary["rows_changed"] == sum(old != new for old, new in pairs)
    assert any(f"{copy.count([])} transactions lost" in notice for notice in summary["notices"])


class Stop(BaseException):
    pass


class StopsAfter(Observer):
    def __init__(self, checks):
        self.left = checks

    def check(self):
        self.left -= 1
        if self.left < 0:
            raise Stop


def test_stopping_at_any_point_spares_the_output_and_changes_no_copy(folder, method):
    names, rows = random_table(5, rows=40, width=4)
    counter = StopsAfter(10**6)
    _, expected = blanked(names, rows, observer=counter, threads=1)
    checks = 10**6 - counter.left
    for stop_at in range(0, checks * 3 // 4, checks // 6):
        (folder / "out.csv").write_text("older")
        with pytest.raises(Stop):
            kyiv_ooc.protect("in.csv", "out.csv", header=True, observer=StopsAfter(stop_at))
        assert (folder / "out.csv").read_text() == "older"
        kyiv_ooc.protect("in.csv", "out.csv", header=True)
        assert rows_of("out.csv")[1:] == expected
        assert sorted(path.name for path in folder.iterdir()) == ["in.csv", "out.csv"]


@pytest.mark.parametrize("between", ["nothing", "damage", "other flags"])
@pytest.mark.parametrize("method", ["greedy"], indirect=True)
def test_an_interrupted_job_carries_on_from_its_last_round(method, folder, between):
    class StopsInRoundTwo(Observer):
        def stage(self, name):
            if name.startswith("round 2, s"):
                raise Stop

    names, rows = random_table(5, rows=300, width=6)
    flags = {"keep": "col2"} if between == "other flags" else {}
    whole, expected = blanked(names, rows, **flags)
    assert whole["rounds"] > 2
    with pytest.raises(Stop):
        blanked(names, rows, observer=StopsInRoundTwo())
    if between == "damage":
        (cells,) = folder.glob("*.kyiv/rounds/cells")
        cells.write_bytes(b"\0" * 7 + b"\1" + cells.read_bytes()[8:])
    summary = kyiv_ooc.protect("in.csv", "out.csv", header=True, **flags)
    resumed = any("Carrying on after" in notice for notice in summary["notices"])
    assert resumed == (between == "nothing")
    assert rows_of("out.csv")[1:] == expected


@pytest.mark.parametrize(
    "text", ["a,b\n1,2\n1,2\n3,4\n", "a,b\n1,2\n", "a,b\n1\n1\n1\n", "a,b\n1,2\n1,2\n1,3\n1,3\n"]
)
def test_an_input_that_changes_is_noticed(text, folder):
    class Meddler(Observer):
        def stage(self, name):
            if name == "copying":
                (folder / "in.csv").write_text(text)

    (folder / "in.csv").write_text("a,b\n1,2\n1,2\n1,3\n")
    with pytest.raises(InputError, match="changed while"):
        kyiv_ooc.protect("in.csv", "out.csv", observer=Meddler())
    assert [path.name for path in folder.iterdir()] == ["in.csv"]
