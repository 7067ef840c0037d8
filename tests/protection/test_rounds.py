"""Whichever way the blanks are chosen, the oracle finds nothing, and cells were only blanked."""

import csv
import random

import pytest

import kyiv_ooc
from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.protection import greedy as cover
from kyiv_ooc.protection import local_search as bargain
from tests.oracle import minimal_infrequent, table_baskets


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(params=["bargain", "cover"])
def method(request, monkeypatch):
    if request.param == "cover":
        monkeypatch.setattr(bargain, "within_reach", lambda *_: False)
    return request.param


def random_table(seed, rows=None, width=None):
    rng = random.Random(seed)
    sizes = [rng.choice([1, 2, 3, 5, 12]) for _ in range(width or rng.randint(1, 6))]
    gaps = rng.choice([0, 0, 0.03, 0.2])

    def cell(size):
        return "" if rng.random() < gaps else f"v{int(size * rng.random() ** 2)}"

    table = [[cell(size) for size in sizes] for _ in range(rows or rng.choice([9, 30, 120]))]
    table = [row if any(row) else ["v0", *row[1:]] for row in table]
    return [f"col{number}" for number in range(len(sizes))], table


def protected(names, rows, **flags):
    with open("in.csv", "w", newline="") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerows([names, *rows])
    summary = kyiv_ooc.protect("in.csv", "out.csv", header=True, **flags)
    with open("out.csv", newline="") as file:
        header, *copy = csv.reader(file)
    assert header == names
    changes = [
        (number, name)
        for number, (before, after) in enumerate(zip(rows, copy, strict=True))
        for name, old, new in zip(names, before, after, strict=True)
        if old != new
    ]
    assert all(copy[number][names.index(name)] == "" for number, name in changes)
    assert summary["blanks"] == len(changes)
    assert summary["rows_changed"] == len({number for number, _ in changes})
    for name, count in summary["blanks_by_column"].items():
        assert count == sum(column == name for _, column in changes)
    return summary, copy


def found(names, rows, kmax, tau, missing="skip"):
    baskets = table_baskets(names, rows, ("",) if missing == "skip" else ())
    return minimal_infrequent(baskets, len(names) if kmax == "all" else kmax, tau)


@pytest.mark.parametrize("missing", ["skip", "value"])
@pytest.mark.parametrize("seed", range(10))
def test_nothing_is_left(seed, missing, method):
    names, rows = random_table(seed)
    kmax, tau = [2, 3, "all", 1][seed % 4], [1, 2, 4, 1, 7][seed % 5]
    summary, copy = protected(names, rows, kmax=kmax, tau=tau, missing=missing)
    assert not found(names, copy, kmax, tau, missing)
    before = found(names, rows, kmax, tau, missing)
    assert summary["rows_at_risk"] == len({row for holders in before.values() for row in holders})
    assert bool(before) == bool(summary["blanks"])


@pytest.mark.parametrize("missing", ["skip", "value"])
@pytest.mark.parametrize("seed", range(3))
def test_kept_columns_are_spared_when_they_are_safe_by_themselves(seed, missing, method):
    names, rows = random_table(seed, rows=90, width=5)
    for number, row in enumerate(rows):
        row[1], row[3] = f"a{number % 5}", f"b{number % 6}"
    summary, copy = protected(names, rows, tau=2, keep=["col1,col3"], missing=missing)
    assert not found(names, copy, 3, 2, missing)
    assert summary["blanks"] > 0
    assert summary["blanks_by_column"]["col1"] == summary["blanks_by_column"]["col3"] == 0


def test_a_kept_cell_goes_when_nothing_else_would_do(method):
    rows = [["a", "x"], ["a", "x"], ["b", "x"]]
    summary, copy = protected(["kept", "other"], rows, keep="kept")
    assert copy == [["a", "x"], ["a", "x"], ["", "x"]]
    assert any("in spite of --keep" in notice for notice in summary["notices"])


def test_the_blank_that_harms_no_other_row_is_chosen():
    rows = [list(row) for row in ["axp", "axq"] + ["ayp", "ayq", "bxq", "byp", "byq", "ayp"] * 2]
    rows += [list("bxp")] * 3 + [list("cxp"), list("cxp"), list("cyp")]
    summary, copy = protected(["one", "two", "three"], rows, kmax=2)
    assert summary["blanks"] == 1
    assert not found(["one", "two", "three"], copy, 2, 1)


def test_counting_every_itemset_saves_blanks(monkeypatch):
    names, rows = random_table(5, rows=400, width=6)
    bargained, _ = protected(names, rows)
    monkeypatch.setattr(bargain, "within_reach", lambda *_: False)
    assert bargained["rounds"] == 1
    assert bargained["blanks"] < protected(names, rows)[0]["blanks"]


def test_covering_wins_when_it_needs_fewer_blanks(monkeypatch):
    names, rows = random_table(5, rows=100, width=4)
    monkeypatch.setattr(bargain.rules, "take_turns", lambda rows, *_: rows.shown.fill(0) or 0)
    summary, copy = protected(names, rows)
    monkeypatch.setattr(bargain, "within_reach", lambda *_: False)
    assert protected(names, rows)[1] == copy
    assert 0 < summary["blanks"] < 200


def test_the_copy_does_not_depend_on_threads_or_windows(method, monkeypatch):
    names, rows = random_table(5, rows=300, width=6)
    monkeypatch.setattr(cover, "_MOST_ENTRIES_IN_A_ROW", 30)
    _, first = protected(names, rows, threads=1)
    monkeypatch.setattr(cover, "_ROWS_IN_A_SPAN", 70)
    windows = cover._windows
    monkeypatch.setattr(cover, "_windows", lambda found, at, _, seen: windows(found, at, 0, seen))
    monkeypatch.setattr(cover, "_ENTRIES_IN_A_CALL", 5)
    assert protected(names, rows, threads=2)[1] == first


def test_a_count_that_outgrows_memory_gives_way(monkeypatch):
    monkeypatch.setattr(bargain, "_SLOT_BYTES", 1 << 40)
    names, rows = random_table(5, rows=100, width=6)
    summary, copy = protected(names, rows)
    assert not found(names, copy, 3, 1)
    assert any("larger --mem-budget" in notice for notice in summary["notices"])


@pytest.mark.parametrize("tau", [3, 10**12])
def test_too_few_rows_lose_every_cell(tau, method):
    rows = [["a", "x"], ["a", "x"], ["b", "y"]]
    assert protected(["one", "two"], rows, tau=tau)[1] == [["", ""]] * 3
    with pytest.raises(InputError, match="--missing skip"):
        protected(["one", "two"], rows, tau=tau, missing="value")


@pytest.mark.parametrize("seed", range(5))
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


def test_stopping_at_any_point_leaves_nothing(folder):
    class Stop(BaseException):
        pass

    class Impatient(Observer):
        def __init__(self, patience):
            self.patience = patience

        def check(self):
            self.patience -= 1
            if self.patience < 0:
                raise Stop

    names, rows = random_table(5, rows=40, width=4)
    counter = Impatient(10**6)
    protected(names, rows, observer=counter)
    checks = 10**6 - counter.patience
    (folder / "out.csv").write_text("older")
    for patience in [*range(0, checks * 3 // 4, checks // 10)]:
        with pytest.raises(Stop):
            kyiv_ooc.protect("in.csv", "out.csv", header=True, observer=Impatient(patience))
        assert sorted(path.name for path in folder.iterdir()) == ["in.csv", "out.csv"]
        assert (folder / "out.csv").read_text() == "older"


@pytest.mark.parametrize(
    "text", ["a,b\n1,2\n1,2\n3,4\n", "a,b\n1,2\n", "a,b\n1\n1\n1\n", "a,b\n1,2\n1,2\n1,3\n1,3\n"]
)
def test_an_input_that_changes_is_noticed(text, folder):
    class Meddler(Observer):
        def stage(self, name):
            if name == "round 1, copying":
                (folder / "in.csv").write_text(text)

    (folder / "in.csv").write_text("a,b\n1,2\n1,2\n1,3\n")
    with pytest.raises(InputError, match="changed while"):
        kyiv_ooc.protect("in.csv", "out.csv", observer=Meddler())
    assert [path.name for path in folder.iterdir()] == ["in.csv"]
