"""The quick rows of the shared table of right answers, on the public data."""

import csv
import lzma

import pytest

from tests.search.cases import mine, save

PUBLISHED = {
    "adult.csv": ("adult.data.xz", ","),
    "chess.csv": ("chess.dat.xz", None),
    "connect.csv": ("connect.dat.xz", None),
    "mushroom.csv": ("mushroom.dat.xz", None),
    "pumsb2000.csv": ("pumsb_first2000.dat.xz", None),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_counts_match(tmp_path, shared, name):
    file, separator = PUBLISHED[name]
    with lzma.open(shared / "data" / file, "rt") as lines:
        records = [
            [cell.strip() for cell in line.split(separator)] for line in lines if line.strip()
        ]
    path = save(tmp_path, records)
    with (shared / "expected.tsv").open() as table:
        cases = [case for case in csv.DictReader(table, delimiter="\t") if case["file"] == name]
    assert cases
    for at, case in enumerate(cases):
        kmax, expected = int(case["kmax"]), list(map(int, case["itemsets_by_size"].split()))
        findings = mine(path, tmp_path / str(at), threads=2, kmax=kmax, tau=int(case["tau"]))
        counts = list(findings.summary["itemsets_by_size"].values())
        assert counts == expected + [0] * (kmax - len(expected))
