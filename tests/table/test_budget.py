"""Files that cannot be unpacked a little at a time keep to the budget, or are refused."""

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

BUDGET = 512 << 20
FLAGS = ("--mem-budget", "512M", "--kmax", 1)


def test_a_compressed_arrow_file_of_one_batch(kyiv, tmp_path):
    rows = 12_000_000
    column = pa.array(np.arange(rows) % 7)
    table = pa.table(dict.fromkeys("abcdef", column))
    pyarrow.feather.write_feather(table, tmp_path / "t.arrow", compression="lz4", chunksize=rows)
    summary = kyiv.json("mine", "t.arrow", "--columns", "a,b,c", *FLAGS)
    assert summary["rows"] == rows
    assert summary["peak_rss_bytes"] <= BUDGET


def test_a_parquet_column_whose_late_pages_are_huge(kyiv, tmp_path):
    texts = pa.array(["a"] * 300_000 + ["x" * 400_000] * 1024)
    options = {"use_dictionary": False, "compression": "zstd", "write_statistics": False}
    pq.write_table(pa.table({"text": texts}), tmp_path / "t.parquet", **options)
    assert "--mem-budget" in kyiv("mine", "t.parquet", *FLAGS, status=3).stderr


@pytest.mark.parametrize("keys", ["age", "age,note"])
def test_a_stata_file_with_long_strings(kyiv, tmp_path, keys):
    pandas = pytest.importorskip("pandas")
    notes = [f"{row:05}" * 8000 for row in range(6000)]
    frame = pandas.DataFrame({"age": np.arange(len(notes), dtype=np.int16) % 50, "note": notes})
    frame.to_stata(tmp_path / "t.dta", version=118, convert_strl=["note"], write_index=False)
    summary = kyiv.json("mine", "t.dta", "--columns", keys, *FLAGS)
    assert summary["rows_at_risk"] == (len(notes) if "note" in keys else 0)
    assert summary["peak_rss_bytes"] <= BUDGET
