"""Seeded tables with awkward features, and ways to mine them and read the answer back."""

import contextlib
import csv
import random
from dataclasses import asdict, replace

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.jobs.mining import open_job
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.jobs import Settings
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.system.resources import Resources
from kyiv_ooc.tuning import Tuning, tuned
from kyiv_ooc.tuning import tuning as current_tuning
from tests.oracle import failed, minimal_infrequent, shown, table_baskets

ROOMY = 16 << 30

# Prefix groups straddle chunks, pages, kernel calls and tasks, and pages are evicted.
TINY = Tuning(
    chunk_bytes=48, page_shift=5, buffer_room=8, call_work=300, task_leaves=45, cache_bytes=2048
)
# Tasks end at the first chance, which in a skipping pass is below a leaf.
HASTY = Tuning(call_work=6000, task_seconds=0)
# The rows are sorted in many runs, and come in windows. A skipping pass leaves unverified itemsets.
WINDOWS = Tuning(batch_bytes=4000, piece_cells=40, window_bytes=1500, task_leaves=60)
# A window is one root, conditional tables are built again, and the minimality check has many parts.
CRAMPED = Tuning(
    piece_cells=9,
    window_bytes=1,
    table_bytes=9000,
    buffer_room=64,
    check_keys=200,
    task_leaves=99,
)
TUNINGS = [None, TINY, HASTY, WINDOWS, CRAMPED]


# For each threshold of the search, values that a table of 200 rows crosses.
SMALL = {
    "chunk_bytes": [48],
    "page_shift": [5, 7],
    "piece_cells": [9, 40],
    "buffer_room": [8, 64],
    "call_work": [300, 6000],
    "task_leaves": [45, 99],
    "batch_bytes": [4000],
    "window_bytes": [1, 1500],
    "table_bytes": [9000],
    "cache_bytes": [2048],
    "item_range": [7, 33],
    "hashed_blocks": [0, 1],
    "sibling_items": [1, 200],
    "long_pass_leaves": [0],
    "witness_entries": [0, 1],
    "table_work": [-(1 << 40)],
    "most_stamps": [0, 20],
    "spare_pairs": [0],
    "saved_table_cells": [0, 300],
    "ledger_tasks": [2],
    "dense_rows": [0],
    "piece_length": [16],
    "check_keys": [200],
    "row_block_cells": [200],
}


def random_tuning(chance):
    """Each threshold is either as usual or small, so that every pair of paths meets."""
    drawn = {name: chance.choice(values) for name, values in SMALL.items() if chance.random() < 0.4}
    if "cache_bytes" in drawn:
        drawn["page_shift"] = 5  # so that the cache holds several pages
    return Tuning(**drawn, commit_seconds=0)


def random_table(seed, rows=None, columns=None):
    """Skewed values, with copied and constant columns, equal rows and missing cells mixed in."""
    chance = random.Random(seed)
    rows = rows or chance.choice([2, 7, 20, 63, 64, 65, 127, 128, 129, 200])
    table = []
    for _ in range(columns or chance.randint(2, 7)):
        kind = chance.choice(["plain"] * 6 + ["constant", "copy", "coarser", "gappy"])
        values = [f"v{value}" for value in range(chance.choice([2, 2, 3, 5, 12, 40]))]
        weights = [chance.random() ** 2 + 0.02 for _ in values]
        column = chance.choices(values, weights, k=rows)
        if kind == "constant":
            column = ["same"] * rows
        elif kind == "copy" and table:
            column = [f"t{cell}" for cell in chance.choice(table)]
        elif kind == "coarser" and table:
            column = [cell if cell < "v2" else "rest" for cell in chance.choice(table)]
        elif kind == "gappy":
            column = [cell if chance.random() < 0.7 else "" for cell in column]
        table.append(column)
    records = [list(record) for record in zip(*table, strict=True)]
    for _ in range(chance.choice([0, 0, rows // 4])):
        records[chance.randrange(rows)] = chance.choice(records)
    return [record if any(record) else ["v0", *record[1:]] for record in records]


def random_persons(seed, rows):
    """From nearly a person a row to two in all, in runs or scattered. Some are missing."""
    chance = random.Random(seed)
    count = chance.choice([2, 4, 12, rows // 3 + 1, 2 * rows])
    persons = [f"p{int(count * chance.random() ** 2)}" for _ in range(rows)]
    persons = ["" if who == "p1" else who for who in persons]
    return sorted(persons) if chance.random() < 0.5 else persons


def names_of(records):
    return [f"k{at}" for at in range(len(records[0]))]


def save(folder, records, persons=None, sensitive=()):
    """`persons` goes into a further column, `who`, and `sensitive` into `s0`, `s1` and so on."""
    path, lines = folder / "table.csv", [names_of(records), *records]
    further = {"who": persons} if persons else {}
    further |= {f"s{at}": cells for at, cells in enumerate(sensitive)}
    for name, cells in further.items():
        lines = [[*line, cell] for line, cell in zip(lines, [name, *cells], strict=True)]
    with path.open("w", newline="") as out:
        csv.writer(out).writerows(lines)
    return path


@contextlib.contextmanager
def mining(
    path,
    run_dir,
    tuning=None,
    observer=None,
    threads=1,
    disk=None,
    restart=False,
    counted=None,
    sensitive=0,
    memory=ROOMY,
    **settings,
):
    """`counted` is "person" or "sensitive", for a table that was saved with persons.

    `sensitive` is the number of sensitive columns that it was saved with.
    """
    roles = {"sensitive": tuple(f"s{at}" for at in range(sensitive))}
    if counted:
        roles[counted] = "who" if counted == "person" else ("who",)
    reading = ReadOptions(header=True, delimiter=",", **roles)
    request = Request(reading, Settings(**settings), Resources(memory, disk, threads))
    with (
        tuned(**asdict(tuning or current_tuning())),
        open_job(path, request, run_dir, observer or Observer(), restart) as job,
    ):
        yield job


def mine(*arguments, **options):
    with mining(*arguments, **options) as job:
        job.run()
        return job.findings()


def listed(table, batches):
    """[(items, rows)] in the order given, with rows from 1."""
    values = table.values(0, table.items).to_pylist()
    columns = [table.columns[at] for at in table.column_of(np.arange(table.items))]
    return [
        (tuple((columns[item], values[item]) for item in items), (rows + 1).tolist())
        for batch in batches
        for items, rows in zip(
            batch.items.tolist(), np.split(batch.rows, np.cumsum(batch.support)[:-1]), strict=True
        )
    ]


def check(findings, records, persons=None, sensitive=()):
    """Everything that a run reports agrees with the oracle. Returns the itemsets in order."""
    names = names_of(records)
    conditions = findings.tau, persons, sensitive, findings.l
    truth = minimal_infrequent(table_baskets(names, records), findings.kmax, *conditions)
    summary = findings.summary
    assert summary["complete"]
    by_size = {str(size): 0 for size in range(1, findings.kmax + 1)}
    by_column, smallest = dict.fromkeys(names, 0), [0] * len(records)
    for itemset, rows in sorted(truth.items(), key=lambda entry: -len(entry[0])):
        by_size[str(len(itemset))] += 1
        for name, _ in itemset:
            by_column[name] += 1
        for row in rows:
            smallest[row - 1] = len(itemset)
    assert summary["itemsets_by_size"] == by_size
    assert summary["itemsets_by_column"] == by_column
    assert findings.exposure().tolist() == smallest
    assert summary["rows_at_risk"] == np.count_nonzero(smallest)
    if findings.options.person:
        assert summary["persons"] == shown(persons, range(len(persons)))
        at_risk = [row for row, size in enumerate(smallest, 1) if size]
        if all(persons[row - 1] for row in at_risk):
            assert summary["persons_at_risk"] == len({persons[row - 1] for row in at_risk})
    if several := len(findings.conditions) > 1:
        failures = [failed(rows, *conditions) for rows in truth.values()]
        by_condition = [sum(each[at] for each in failures) for at in range(len(sensitive) + 1)]
        assert list(summary["itemsets_by_condition"].values()) == by_condition
    if findings.count_only:
        return None
    found = listed(findings.table, findings.itemsets())
    assert len(found) == len(truth)
    if counted := persons or next(iter(sensitive), None):
        distinct = [count for batch in findings.itemsets() for count in batch.distinct.tolist()]
        assert distinct == [shown(counted, rows) for _, rows in found]
    if several:
        masks = [mask for batch in findings.itemsets() for mask in batch.fails.tolist()]
        assert masks == [
            sum(fails << bit for bit, fails in enumerate(failed(rows, *conditions)))
            for _, rows in found
        ]
    assert {frozenset(items): rows for items, rows in found} == truth
    assert all(list(items) == sorted(items, key=lambda i: names.index(i[0])) for items, _ in found)
    assert [len(items) for items, _ in found] == sorted(len(items) for items, _ in found)
    return found


def coarse(tuning, task_leaves):
    return replace(tuning, task_leaves=task_leaves)
