"""What a run's summary says of the groups of rows that share their whole key."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.results.reading import working_memory
from kyiv_ooc.results.scores.grouping import Grouping, Members, code_keys, row_keys, scan_rows
from kyiv_ooc.results.scores.spool import ArraySpool
from kyiv_ooc.system.scratch import scratch_folder
from kyiv_ooc.table.encoded import EncodedTable


class GroupFigures(NamedTuple):
    smallest_group: int
    """The k of k-anonymity: in rows, or in persons where those are counted."""
    expected_reidentifications: float | None
    """The sum of all rows' individual risks, where there are weights."""


def group_figures(findings: Findings, observer: Observer) -> GroupFigures:
    """For a finished run. Both figures depend on its table alone."""
    table = findings.table
    weighted = table.weight is not None and not table.description.person
    # Whoever is alone with an itemset is alone with the whole key.
    alone = findings.tau == 1 and any(findings.counts.values()) and not table.description.sensitive
    if alone and not weighted:
        return GroupFigures(1, None)
    observer.stage("grouping rows")
    memory = working_memory(findings, None, "grouping rows")
    if weighted:
        return _weighted_figures(table, memory, observer)
    if table.description.person:
        with scratch_folder(findings.run_dir) as folder:
            supports = group_supports(table, memory, observer, folder)
            return GroupFigures(min(int(block.min()) for block in supports), None)
    return GroupFigures(_fewest_rows(table, memory, observer), None)


def group_supports(
    table: EncodedTable, memory: int, observer: Observer, folder: Path
) -> Iterator[np.ndarray]:
    """For each of the table's blocks, the support of each row's whole key.

    That is its rows, or the different values that the counted column has among them: a value in
    n rows of a group adds 1 / n with each. Those n wait in a file in `folder`.
    """
    grouping, counted = Grouping(table.rows, memory, observer), table.counted
    if counted is None:
        return (block.sizes for block in grouping.groups(scan_rows(table)))

    def rows_by_value() -> Iterator[Members]:
        for block in table.blocks():
            keys, first = row_keys(block), block.first_row
            yield Members(keys + code_keys(counted.read(first, first + len(keys))))

    def rows_with_parts() -> Iterator[Members]:
        for block, rows in zip(table.blocks(), repeats, strict=True):
            yield Members(row_keys(block), 1 / rows)

    repeats = ArraySpool(
        folder / "repeats", (block.sizes for block in grouping.groups(rows_by_value))
    )
    return (block.totals.round().astype(np.uint32) for block in grouping.groups(rows_with_parts))


def _weighted_figures(table: EncodedTable, memory: int, observer: Observer) -> GroupFigures:
    from kyiv_ooc.results.scores.individual import individual_risks

    smallest, expected = table.rows, 0.0
    for risks in individual_risks(table, memory, observer):
        smallest = min(smallest, int(risks["fk"].min()))
        # One after the other, so that the sum does not depend on where blocks end.
        expected = float(np.cumsum(np.append(expected, risks["individual_risk"]))[-1])
    return GroupFigures(smallest, expected)


def _fewest_rows(table: EncodedTable, memory: int, observer: Observer) -> int:
    """Most tables have a unique row among their first, which a single scan then shows."""
    rows = scan_rows(table)
    first_block = [next(iter(rows()))]
    grouping = Grouping(len(first_block[0].keys), memory, observer)
    (groups,) = grouping.groups(lambda: first_block, among=rows)
    smallest = int(groups.sizes.min())
    if smallest == 1 or len(groups.sizes) == table.rows:
        return smallest
    every_block = Grouping(table.rows, memory, observer).groups(rows)
    return min(int(block.sizes.min()) for block in every_block)
