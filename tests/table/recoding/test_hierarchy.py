import pytest

import kyiv_ooc
from kyiv_ooc.errors import InputError, ResourceError
from kyiv_ooc.table.recoding.hierarchy import Hierarchy, hierarchies_digest, load_hierarchies
from tests.table.recoding.recoding import recode, refusal

TOWNS = "Kyiv;Ukraine;Europe;*\nLviv;Ukraine;Europe;*\nCork;Éire;Europe;*\nLima;Peru;America;*\n"


def hierarchy(folder, content=TOWNS):
    path = folder / "x.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return f"x={path}"


@pytest.mark.parametrize(
    "content",
    [
        TOWNS,
        TOWNS.replace(";", ", ").replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        TOWNS.replace(";", "\t").encode("utf-16"),
        TOWNS.replace("*", '"***"').replace("\n", "\r").encode("cp1252"),
    ],
)
def test_levels(tmp_path, content):
    flag, towns = hierarchy(tmp_path, content), ["Lviv", "Cork", "", "America"]
    assert recode(tmp_path, towns, "level=0", hierarchy=flag) == towns
    assert recode(tmp_path, towns, "level=1", hierarchy=flag) == ["Ukraine", "Éire", "", "America"]
    assert recode(tmp_path, towns, "level=3", hierarchy=str(tmp_path)) == ["*", "*", "", "*"]


def test_levels_among_other_rules(tmp_path):
    flag, towns = hierarchy(tmp_path), ["Kyiv", "Lviv", "Cork"]
    pooled = recode(tmp_path, towns, "level=1", "rare=1", hierarchy=flag)
    assert pooled == ["Ukraine", "Ukraine", "(other)"]
    assert recode(tmp_path, ["Limas"], "first=4", "level=2", hierarchy=flag) == ["America"]
    assert recode(tmp_path, [("The capital", "Kyiv")], "level=1", hierarchy=flag) == ["Ukraine"]


def test_a_hierarchy_may_be_of_bands_or_of_exact_values(tmp_path):
    bands = hierarchy(tmp_path, "[20, 30);young;*\n[30, 40);young;*\n")
    assert recode(tmp_path, ["39", "young"], "10", hierarchy=bands) == ["[30, 40)", "young"]
    assert "row 2 of 'x'" in refusal(tmp_path, ["39", "41"], "10", hierarchy=bands)
    exact = hierarchy(tmp_path, "39;young;*\n")
    assert recode(tmp_path, ["39"], "10", hierarchy=exact) == ["[30, 40)"]


@pytest.mark.parametrize("rules", [[], ["level=1"]])
def test_a_value_that_the_file_lacks_is_refused_by_row(tmp_path, rules):
    values = ["Kyiv"] * 4 + ["SECRET"]
    message = refusal(tmp_path, values, *rules, hierarchy=hierarchy(tmp_path))
    assert "row 5 of 'x' holds a value that the hierarchy" in message


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        ("\n", "it is empty"),
        ("town;country;top\n" + TOWNS, "line 1 does not end with the top"),
        (TOWNS + "SECRET;Europe;*\n", "line 5 has 3 fields"),
        (TOWNS + "SECRET;;Europe;*\n", "line 5 has an empty ancestor"),
        (TOWNS + "Kyiv;Peru;America;*\n", "line 5 gives its field 1 a second parent"),
        (TOWNS + "SECRET;Peru;Europe;*\n", "line 5 gives its field 2 a second parent"),
        ('a;*\n"' + "SECRET" * 30_000, "line 2"),
    ],
    ids=range(7),
)
def test_a_broken_file_is_refused(tmp_path, content, fault):
    assert fault in refusal(tmp_path, ["Kyiv"], hierarchy=hierarchy(tmp_path, content))


def test_flags_that_do_not_fit(tmp_path):
    assert "no hierarchy for any key" in refusal(tmp_path, ["Kyiv"], hierarchy=str(tmp_path))
    assert "needs a hierarchy" in refusal(tmp_path, ["Kyiv"], "level=1")
    flag = hierarchy(tmp_path)
    assert "is level 3" in refusal(tmp_path, ["Kyiv"], "level=4", hierarchy=flag)
    assert "does not exist" in refusal(tmp_path, ["Kyiv"], hierarchy=flag + "v")
    assert "is neither" in refusal(tmp_path, ["Kyiv"], hierarchy=flag[2:])
    with pytest.raises(InputError, match="not a key column"):
        load_hierarchies([flag], ["id", "x"], [0], 1 << 20)
    with pytest.raises(ResourceError, match="--mem-budget"):
        Hierarchy(tmp_path / "x.csv", 500)


def test_the_digest_follows_the_content(tmp_path):
    flags = [hierarchy(tmp_path)], [str(tmp_path)]
    before = set(map(hierarchies_digest, flags))
    hierarchy(tmp_path, TOWNS.replace("Peru", "Chile"))
    assert before.isdisjoint(map(hierarchies_digest, flags))


def test_a_run_reads_a_changed_hierarchy_again(tmp_path):
    source = tmp_path / "towns.csv"
    source.write_text("x\nKyiv\nLviv\nCork\nCork\n")
    flags = {"header": True, "recode": "x:level=1", "run_dir": tmp_path / "run"}
    run = kyiv_ooc.mine(source, hierarchy=hierarchy(tmp_path), **flags)
    assert run.summary["rows_at_risk"] == 0
    changed = hierarchy(tmp_path, TOWNS.replace("Lviv;Ukraine", "Lviv;Galicia"))
    with pytest.raises(InputError, match="--restart"):
        kyiv_ooc.mine(source, hierarchy=changed, **flags)
