"""Count the rows at risk with DuckDB: FILE.csv KMAX MEMORY_BYTES, at tau 1 and on one thread.

In a table with no missing cells, a row is at risk exactly when it is alone in some KMAX columns.
So this runs one GROUP BY for each such set of columns. It lists no itemsets.
"""

import sys
import tempfile
from itertools import combinations
from pathlib import Path

import duckdb


def rows_at_risk(table: str, kmax: int, memory: int, folder: Path) -> int:
    limits = {"threads": 1, "memory_limit": f"{memory}B", "preserve_insertion_order": False}
    with duckdb.connect(folder / "rows.duckdb", config=limits) as database:  # type: ignore[arg-type]
        database.execute("SET enable_progress_bar = false")
        database.execute(
            "CREATE TABLE merged AS SELECT count(*) AS copies, * FROM read_csv(?) GROUP BY ALL",
            [table],
        )
        names = ['"' + name.replace('"', '""') + '"' for name in database.table("merged").columns]
        database.execute("CREATE TABLE alone (place BIGINT)")
        for chosen in combinations(names[1:], min(kmax, len(names) - 1)):
            database.execute(
                "INSERT INTO alone SELECT any_value(rowid) FROM merged "
                f"GROUP BY {', '.join(chosen)} HAVING sum(copies) = 1"
            )
        counted = "SELECT count(*) FROM merged SEMI JOIN alone ON merged.rowid = place"
        return database.execute(counted).fetchall()[0][0]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=Path.cwd()) as scratch:
        print(rows_at_risk(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), Path(scratch)))
