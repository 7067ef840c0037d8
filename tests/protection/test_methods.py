"""What every method of choosing changes must do: meet all conditions, keep ties, and spread."""

import random
from collections import Counter, defaultdict

import pytest

import kyiv_ooc
from kyiv_ooc.errors import InputError
from kyiv_ooc.protection.methods import grouping, local_search, peeling
from tests.oracle import failed
from tests.protection.tables import blanked, found, protect, random_table

ANCESTORS = {f"v{n}": [f"pair{n // 2}", f"six{n // 6}"] for n in range(12)}
KEYS = ["town", "age", "ward", "month"]


@pytest.fixture
def hierarchies(folder):
    (folder / "trees").mkdir()
    lines = "".join(f"{value};{';'.join(above)};*\n" for value, above in ANCESTORS.items())
    for column in range(2):
        (folder / "trees" / f"col{column}.csv").write_text(lines)
    return "trees"


def skewed(rng, values, power=2):
    return f"v{int(values * rng.random() ** power)}"


def filled_table(seed, rows=120):
    rng = random.Random(seed)
    table = [[skewed(rng, values) for values in (12, 12, 5, 3)] for _ in range(rows)]
    return [f"col{column}" for column in range(4)], table


def visits(seed, homes=40):
    """A home shares its town, and a person their age. Some ids and diagnoses are missing."""
    rng, rows = random.Random(seed), []
    for home in range(homes):
        town = skewed(rng, 12)
        for member in range(rng.randint(1, 2)):
            age, who = skewed(rng, 8), f"p{home}.{member}" if rng.random() < 0.95 else ""
            for _ in range(rng.randint(1, 5)):
                ill, blood = rng.choice(["", "flu", "flu", "gout", "mumps"]), rng.choice("AAAB")
                keys = [town, age, skewed(rng, 5), skewed(rng, 3)]
                rows.append([*keys, f"h{home}", who, ill, blood])
    rng.shuffle(rows)
    return [*KEYS, "home", "who", "ill", "blood"], rows


def partly_blank(names, copy, unit, key):
    """The households or persons in which a key is blank in one row and shown in another."""
    kinds = defaultdict(set)
    for row in copy:
        kinds[row[names.index(unit)]].add(row[names.index(key)] == "")
    return [name for name, seen in kinds.items() if name and len(seen) > 1]


def loss_of(rows, copy):
    """The mean over cells of (values under it - 1) / (values of the column - 1)."""
    total = 0
    for before, after in zip(zip(*rows, strict=True), zip(*copy, strict=True), strict=True):
        values = set(before)
        for cell in after:
            under = [value for value in values if cell in ("", value, *ANCESTORS[value])]
            total += (len(under) - 1) / (len(values) - 1)
    return total / len(rows) / len(rows[0])


def assert_only_coarsened(rows, copy):
    for before, after in zip(rows, copy, strict=True):
        assert all(
            new in ("", old, *ANCESTORS[old]) for old, new in zip(before, after, strict=True)
        )


def worst_share(rows, copy, least_rows):
    """The largest share of changed cells in a category of so many rows or more."""
    sizes, changed = Counter(), Counter()
    for before, after in zip(rows, copy, strict=True):
        for category, new in zip(enumerate(before), after, strict=True):
            sizes[category] += 1
            changed[category] += new != category[1]
    return max(changed[category] / size for category, size in sizes.items() if size >= least_rows)


@pytest.mark.parametrize("seed", range(6))
def test_k_anonymity(seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(grouping, "MOST_CHUNK_ROWS", 40)
    k, (names, rows) = 2 + seed % 4, random_table(seed, rows=150)
    summary, copy = blanked(names, rows, k=k)
    assert min(Counter(map(tuple, copy)).values()) >= k
    sizes = Counter(map(tuple, rows))
    assert summary["rows_at_risk"] == sum(size for size in sizes.values() if size < k)
    assert summary["rounds"] == 1


def test_hierarchies_lose_less_than_blanks(hierarchies):
    names, rows = filled_table(5)
    summary, copy = protect(names, rows, k=3, hierarchy=hierarchies)
    assert min(Counter(map(tuple, copy)).values()) >= 3
    assert_only_coarsened(rows, copy)
    assert summary["loss"] == pytest.approx(loss_of(rows, copy))
    assert summary["coarsened_by_column"]["col0"] == sum(row[0][:1] in ("p", "s") for row in copy)
    assert kyiv_ooc.mine("out.csv", k=3, hierarchy=hierarchies).summary["itemsets"] == 0
    assert summary["loss"] < protect(names, rows, k=3)[0]["loss"]


@pytest.mark.parametrize("missing", ["skip", "value"])
def test_an_ancestor_must_itself_be_frequent(hierarchies, method, missing):
    names, rows = filled_table(1)
    summary, copy = protect(names, rows, kmax=2, tau=2, missing=missing, hierarchy=hierarchies)
    assert not found(names, copy, 2, 2, missing)
    assert_only_coarsened(rows, copy)
    assert sum(summary["coarsened_by_column"].values()) > 0
    assert summary["loss"] == pytest.approx(loss_of(rows, copy))


CONDITIONS = [
    {"person": "who", "tau": 2},
    {"sensitive": ["ill"], "tau": 1},
    {"sensitive": ["ill", "blood"], "tau": 3, "l": 2},
    {"person": "who", "sensitive": ["ill"], "tau": 1, "l": 3},
]
WAYS = {
    "peeling": {"kmax": 3, "missing": "skip"},
    "peeling with blanks as values": {"kmax": 2, "missing": "value"},
    "greedy": {"kmax": 2, "missing": "value"},
    "grouping": {"kmax": "all", "missing": "value"},
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", range(len(CONDITIONS)))
def test_all_conditions_hold_and_a_persons_keys_change_together(seed, way, monkeypatch):
    if way == "greedy":
        monkeypatch.setattr(peeling, "MOST_SUBSETS_IN_A_ROW", 0)
    (names, rows), flags = visits(seed), CONDITIONS[seed] | WAYS[way]
    summary, copy = blanked(names, rows, columns=KEYS, **flags)
    column = dict(zip(names, zip(*rows, strict=True), strict=True))
    sensitive = [column[name] for name in flags.get("sensitive", [])]
    counted = column.get(flags.get("person")), sensitive, flags.get("l")
    settings = flags["kmax"], flags["tau"], flags["missing"]
    assert not found(KEYS, [row[:4] for row in copy], *settings, *counted)
    before = found(KEYS, [row[:4] for row in rows], *settings, *counted)
    assert summary["rows_at_risk"] == len({row for holders in before.values() for row in holders})
    if "person" in flags:
        assert partly_blank(names, copy, "who", "town") == []
        assert partly_blank(names, copy, "who", "age") == []
        assert partly_blank(names, copy, "who", "ward") != []
    if way in ("peeling", "grouping"):
        assert summary["rounds"] == 1
        assert summary["loss"] < 0.7


def test_peeling_takes_an_item_only_from_rows_that_must_lose_it():
    """`w` lists its first eight rows and loses six. The two that it does not list keep it safe."""
    rows = [[f"p{n}", f"rare{n}", "w"] for n in range(6)] + [[f"q{n}", "", "w"] for n in range(4)]
    rows += [[f"r{again}", f"rare{n}", ""] for n in range(6) for again in range(12)]
    _, copy = blanked(["ill", "a", "b"], rows, sensitive="ill", l=3, fewest_blanks=True)
    assert [row[2] for row in copy[:10]] == [""] * 6 + ["w"] * 4


@pytest.mark.parametrize("flags", [{"k": 2}, {"tau": 1}])
def test_a_condition_that_no_copy_can_meet_is_refused(flags, folder):
    names, rows = visits(0)
    with pytest.raises(InputError, match="4 values of 'ill', because the whole table has only 3"):
        protect(names, rows, columns=KEYS, sensitive=["ill"], l=4, **flags)
    assert [path.name for path in folder.iterdir()] == ["in.csv"]


def test_a_chunk_with_one_diagnosis_is_mixed_with_others(monkeypatch):
    monkeypatch.setattr(grouping, "MOST_CHUNK_ROWS", 16)
    rows = [["m", f"a{n % 4}", "flu"] for n in range(40)]
    rows += [["f", f"a{n % 4}", ["flu", "gout"][n % 3 == 0]] for n in range(40)]
    _, copy = blanked(["sex", "age", "ill"], rows, k=2, sensitive="ill")
    groups = defaultdict(list)
    for number, row in enumerate(copy, 1):
        groups[row[0], row[1]].append(number)
    assert not any(
        any(failed(each, 1, None, [[row[2] for row in rows]])) for each in groups.values()
    )


def assert_homes_change_together(flags):
    names, rows = visits(7, homes=60)
    largest = Counter(row[4] for row in rows).most_common(1)[0][0]
    next(row for row in rows if row[4] == largest)[0] = "elsewhere"
    summary, copy = blanked(names, rows, columns=KEYS, household="home", **flags)
    assert partly_blank(names, copy, "home", "town") == []
    assert partly_blank(names, copy, "home", "ward") != []
    assert 0 < summary["blanks_by_column"]["town"] < 0.7 * len(rows)
    assert sum("'town'" in each and "1 household" in each for each in summary["notices"]) == 1
    return names, copy


def test_one_odd_member_does_not_untie_a_households_key(method):
    assert_homes_change_together({"tau": 2})


def test_households_and_persons_are_both_tied_under_k():
    names, copy = assert_homes_change_together({"k": 3, "person": "who"})
    assert partly_blank(names, copy, "who", "age") == []


def test_a_household_key_moves_to_one_level_of_its_hierarchy(hierarchies):
    names, rows = visits(3)
    flags = {"columns": ["col0", "ward"], "household": "home", "hierarchy": hierarchies}
    summary, copy = protect(["col0", "col1", *names[2:]], rows, tau=3, keep="ward", **flags)
    assert summary["coarsened_by_column"]["col0"] > 0
    assert len({(row[4], row[0]) for row in copy}) == len({row[4] for row in rows})


def assert_changes_are_spread(**flags):
    rng = random.Random(2)
    rows = [[skewed(rng, values) for values in (2, 4, 8, 8)] for _ in range(2000)]
    for row in rows:
        row.append(skewed(rng, 6) if rng.random() < 0.1 else "here")
    names = ["a", "b", "c", "d", "born"]
    fewest, uneven = blanked(names, rows, fewest_blanks=True, **flags)
    spread, even = blanked(names, rows, **flags)
    assert worst_share(rows, even, 15) < worst_share(rows, uneven, 15) - 0.1
    assert fewest["blanks"] < spread["blanks"] * 1.02 < fewest["blanks"] * 1.35


def test_blanks_are_spread(method):
    assert_changes_are_spread(tau=3 if method == "local search" else 1)


def test_blanks_are_spread_under_k():
    assert_changes_are_spread(k=3)


@pytest.mark.parametrize("crowded", [local_search, peeling])
def test_what_does_not_fit_in_one_method_is_left_to_the_next(crowded, monkeypatch):
    monkeypatch.setattr(local_search, "MOST_SLOTS", 64)
    monkeypatch.setattr(crowded, "MOST_SLOTS", 32)
    names, rows = filled_table(3)
    summary, copy = blanked(names, rows)
    assert not found(names, copy, 3, 1)
    assert (summary["rounds"] > 1) == (crowded is peeling)


def test_adult(shared):
    source = shared / "data/adult.data.xz"
    summary = kyiv_ooc.protect(source, "out.csv", columns="c1,c2,c4,c6,c7,c9,c10,c14")
    assert summary["rows_at_risk"] == 6880
    assert summary["blanks"] <= 1.15 * 8458
    assert all(each["changed"] <= 0.27 * each["rows"] for each in summary["categories"])


@pytest.mark.parametrize(("flags", "most"), [({"fewest_blanks": True}, 0.054), ({}, 0.0608)])
def test_less_is_lost_than_by_arx(shared, flags, most):
    trees = shared / "data/peers/hierarchies"
    columns = [path.stem for path in trees.glob("*.csv")]
    source = shared / "data/peers/arx_adult.csv.xz"
    summary = kyiv_ooc.protect(source, "out.csv", k=5, columns=columns, hierarchy=trees, **flags)
    assert summary["loss"] <= most
