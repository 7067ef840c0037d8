import random
from collections import Counter
from itertools import permutations

import pytest

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.options.recoding import Merge, optional, parse_bin, parse_merge, parse_rule, with_tau
from tests.table.recoding.recoding import recode, recode_rows, refusal


@pytest.mark.parametrize(
    ("rules", "results"),
    [
        ("10", {"39": "[30, 40)", "40": "[40, 50)", "-0.5": "[-10, 0)", " 7 ": "[0, 10)", "": ""}),
        ("0.1", {"0.3": "[0.3, 0.4)", "-0": "[0, 0.1)"}),
        ("2.50", {"1e3": "[1000, 1002.5)"}),
        ("18,40,65", {"39": "[18, 40)", "17.9": "<18", "18": "[18, 40)", "65": ">=65"}),
        ("-5,", {"-6": "<-5", "-5": ">=-5"}),
        ("top=90", {"39.0": "39.0", "90": ">=90", "93": ">=90"}),
        ("bottom=18", {"12": "<18", "18": "18"}),
        ("top=85 bottom=18 10", {"93": ">=85", "84": "[80, 90)", "12": "<18"}),
        ("top=100 first=1 rare=9", {"100": ">=100", "20": "(other)"}),
        ("5 10", {"39": "[30, 40)"}),
        ("10 top=85", {"84": "[80, 90)", "86": ">=85", "[90, 100)": ">=85", "80+": ">=80"}),
        ("year", {"2020-H1": "2020", "2020-W07": "2020"}),
        ("month", {"2020-H1": "2020-H1", "2020-Q3": "2020-Q3"}),
        ("year", {"1987-03-25": "1987", "1987-03-25 23:59:01": "1987", "0987-01-02": "0987"}),
        ("quarter", {"1987-03-25": "1987-Q1", "19871001": "1987-Q4", "25mar1987": "1987-Q1"}),
        ("month", {"1987/3/25": "1987-03", "Feb 29, 2000": "2000-02", "1 June 2001": "2001-06"}),
        ("month quarter year 10", {"1987-03-25": "[1980, 1990)"}),
        ("first=3", {"01067": "010", "01": "01", "Київ": "Киї"}),
        ("month first=4", {"1987-03-25": "1987"}),
    ],
)
def test_each_rule_and_chain(tmp_path, rules, results):
    assert recode(tmp_path, list(results), *rules.split()) == list(results.values())


@pytest.mark.parametrize("bands", ["10", "20,80,90"])
def test_top_and_bottom_codes_hold_in_any_order(tmp_path, bands):
    for rules in permutations([bands, "top=85", "top=88", "bottom=15"]):
        result = recode(tmp_path, ["14", "84", "86", "89"], *rules)
        assert result == ["<15", "[80, 90)", ">=85", ">=85"]


@pytest.mark.parametrize(
    ("given", "rules"),
    [
        ([18, 40, 65], ["18,40,65"]),
        (range(20, 61, 20), ["20,40,60"]),
        (["top=85", 1.5, 40], ["top=85", "1.5,40"]),
        ([10, "top=85"], ["10", "top=85"]),
        (2.5, ["2.5"]),
    ],
)
def test_a_list_of_numbers_is_breaks(given, rules):
    assert ReadOptions(recode={"age": given}).recode == tuple(f"age:{rule}" for rule in rules)


@pytest.mark.parametrize(
    ("label", "code", "rule", "result"),
    [
        ("80 and over", "80", "10", ">=80"),
        ("90 Jahre und älter", "996", "10", ">=90"),
        ("$100,000 or more", "100000", "30000", ">=100000"),
        ("80 and over", "80", "18,65", ">=65"),
        ("80 and over", "80", "top=75", ">=75"),
        ("80 and over", "80", "top=90", "80 and over"),
        ("17 or younger", "17", "5", "<18"),
        ("Under 1 year", "0", "10", "[0, 10)"),
        ("85+", "18", "2", "[18, 20)"),
        (">=65", "3", "10", ">=65"),
        ("[30, 40)", "99", "top=85", "[30, 40)"),
        ("010", "1234", "first=3", "010"),
    ],
)
def test_a_label_that_is_a_band_wins_over_its_code(tmp_path, label, code, rule, result):
    assert recode(tmp_path, [(label, code)], rule) == [result]


def test_merges_come_before_the_rules(tmp_path):
    values = ["a", "b", ("Bee", "7"), "c", "", ("7", "8")]
    merged = recode(tmp_path, values[:5], merge=["x:N=a|7", "x:N=b"])
    assert merged == ["N", "N", "N", "c", ""]
    assert recode(tmp_path, values, "rare=1", merge="x:a=a|b")[:4] == ["a", "a", *["(other)"] * 2]
    ages = recode(tmp_path, ["1", "2", "34"], "10", merge={"x": {"child": [1, 2]}})
    assert ages == ["child", "child", "[30, 40)"]


@pytest.mark.parametrize("text", ["a|b", "a=b", ">=8", "a:b", "a\\", "\\|", "why?", "a<", "a,b"])
def test_a_merge_from_a_mapping_may_hold_any_character(text):
    (flag,) = ReadOptions(merge={text: {text: [text, "z"]}}).merge
    assert parse_merge(flag) == (text, Merge(text, (text, "z"), optional=False))
    assert parse_merge(*optional([flag])) == (text, Merge(text, (text, "z"), optional=True))


def test_merges_that_are_refused(tmp_path):
    assert parse_merge("x:>=80=80|a=b:c")[1] == Merge(">=80", ("80", "a=b:c"), optional=False)
    for bad in ("x", "x:N", "x:N=", "x:=a", "N=a", "x:N=a||b", "x:N=|a", {"x": ["a"]}):
        with pytest.raises(InputError, match="merge takes"):
            ReadOptions(merge=bad)
    assert "'B', which 'x' never" in refusal(tmp_path, ["a", "b", "N"], merge="x:N=a|B")
    assert "never holds" in refusal(tmp_path, ["SECRET"], merge="x:N=a|b")
    assert "two categories" in refusal(tmp_path, ["a", "b"], merge=["x:N=a", "x:M=N|b"])
    assert recode(tmp_path, ["a"], merge="x:N?=a|b") == ["N"]


def test_a_copy_is_left_as_it_is(tmp_path):
    for rule, copy in [
        ("rare=5", ["a", "b", "b", "b", "(other)"]),
        ("top=90", ["newborn", "12"]),
        ("top=5", ["1 child", ">=5"]),
        ("10", ["Refused", "[30, 40)"]),
        ("year", ["1987", "NA"]),
    ]:
        assert recode(tmp_path, copy, rule) == copy
    for rule, values in [("top=90", ["12", "1 200"]), ("10", ["SECRET", "[30, 40)", "", "39"])]:
        assert "is not a number" in refusal(tmp_path, values, rule)


def test_the_advice_on_an_unfit_value_suits_the_flags(tmp_path):
    units = refusal(tmp_path, ["years", "39"], "10")
    assert "--header-rows 2" in units
    assert "declare it with --na" in units
    assert "--" not in refusal(tmp_path, ["1", "2", "3", "NA"], "10", na="na").removeprefix("--")


def test_rules_take_the_code_under_a_label_and_leave_missing_cells_alone(tmp_path):
    values = [("95 or more", "95"), ("newborn", "0"), ("refused", ""), ("2010", "1")]
    assert recode(tmp_path, values, "10") == [">=95", "[0, 10)", "refused", "[2010, 2020)"]
    assert recode(tmp_path, values[:3], "top=90") == [">=90", "newborn", "refused"]
    assert recode(tmp_path, values[:3], "first=1") == ["9", "0", "refused"]
    assert recode(tmp_path, values[:3], "rare=1") == ["(other)", "(other)", "refused"]


@pytest.mark.parametrize("block", [1, 2, 100])
def test_a_late_row_settles_the_order_of_day_and_month(tmp_path, block):
    dates = ["03/04/1987", "", "1.2.1990", "03/04/1987"]
    day_first = recode(tmp_path, [*dates, "25/12/2000", "03/04/1987"], "month", block=block)
    assert day_first == ["1987-04", "", "1990-02", "1987-04", "2000-12", "1987-04"]
    month_first = recode(tmp_path, [*dates, "12/25/2000"], "month", block=block)
    assert month_first == ["1987-03", "", "1990-01", "1987-03", "2000-12"]
    assert "row 1 of 'x' is ambiguous" in refusal(tmp_path, dates, "month", block=block)
    mixed = [*dates, "25/12/2000", "12/25/2000"]
    assert "row 6 of 'x' has another order" in refusal(tmp_path, mixed, "year", block=block)


def test_decimal_commas(tmp_path):
    assert recode(tmp_path, ["1,250", "61,5", "1.000,5"], "10") == [
        *("[0, 10)", "[60, 70)", "[1000, 1010)")
    ]
    assert recode(tmp_path, ["1,250", "2,000.5"], "1000") == ["[1000, 2000)", "[2000, 3000)"]
    assert recode(tmp_path, ["1,250"], "10", decimal_comma=True) == ["[0, 10)"]
    assert "decimals or thousands" in refusal(tmp_path, ["7", "1,250"], "10")
    assert "row 2 of 'x' has another decimal mark" in refusal(tmp_path, ["61,5", "1.250"], "10")


@pytest.mark.parametrize(
    ("rule", "value"),
    [
        ("10", "SECRET"),
        ("top=1", "nan"),
        ("year", "1987-02-30"),
        ("month", "25/03/87"),
        ("year", "31861"),
    ],
)
def test_a_value_that_a_rule_cannot_take_is_refused_by_row(tmp_path, rule, value):
    assert "row 5 of 'x' is not a" in refusal(tmp_path, ["", "", "", "", value], rule)


@pytest.mark.parametrize("memory", [4000, 1 << 20])
def test_rare_counts_whole_columns_after_the_rules_before_it(tmp_path, memory):
    draw = random.Random(memory)
    rows = [
        [str(draw.randrange(400)), draw.choice(["", f"job {draw.randrange(150)}"]), f"{n % 290}"]
        for n in range(500)
    ]
    rules = ["a:first=2", "a:rare=4", "b:rare=1", "c:rare=1"]
    result = recode_rows(tmp_path, ["a", "b", "c"], rows, block=40, memory=memory, recode=rules)
    before = [[a[:2] for a, _, _ in rows], [row[1] for row in rows], [row[2] for row in rows]]
    for column, most, recoded in zip(before, (4, 1, 1), zip(*result, strict=True), strict=True):
        counts = Counter(column)
        assert list(recoded) == [v if not v or counts[v] > most else "(other)" for v in column]
        assert 0 < recoded.count("(other)") < len(rows)
    assert not list(tmp_path.iterdir())


def test_bin_comes_after_the_rules(tmp_path):
    assert recode(tmp_path, ["39", "93"], "top=90", bins="x:20") == ["[20, 40)", ">=90"]
    assert "two widths" in refusal(tmp_path, ["1"], bins=["x:1", "x:2"])
    assert "--bin" in refusal(tmp_path, ["SECRET"], bins="x:1")


@pytest.mark.parametrize(
    "text",
    [
        *("age", ":10", "age:", "age:0", "age:-1", "age:nan", "age:1e99", "age:40,18", "age:1,1"),
        *("age:1,,2", "age:top", "age:top=x", "age:first=0", "age:first=1.5", "age:rare=0"),
        *("age:level=-1", "age:year=1", "age:decade"),
    ],
)
def test_a_bad_rule_is_refused(text):
    with pytest.raises(InputError, match="--recode"):
        parse_rule(text)


def test_a_name_may_hold_colons_and_rare_follows_tau():
    assert parse_rule("a:b:year")[0] == parse_bin("a:b:1")[0] == "a:b"
    assert [with_tau(text, 4) for text in ("a:rare", "a:rare=2")] == ["a:rare=4", "a:rare=2"]
