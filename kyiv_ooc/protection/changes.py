"""How the copy differs from the input and who pays for that: the summary's figures and notices.

A category is a value of a key column after recoding. Arrays "by item" have one entry for each
value of each key column, as `ValueTrees` numbers them.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc import __version__
from kyiv_ooc.formats.edits import Written
from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.jobs.mining import Job
from kyiv_ooc.protection.columns import Columns
from kyiv_ooc.protection.risk import Risk
from kyiv_ooc.protection.working_copy import CopyRows, WorkingCopy
from kyiv_ooc.results.distortion import CodedRows, CodedTable, distortion
from kyiv_ooc.system.shell import join_arguments
from kyiv_ooc.table.arrays import array_of, array_of_strings, flags_of
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.recoding.suggestion import remedy
from kyiv_ooc.wording import counted

_FROM_THE_RUN = (
    *("rows", "columns", "tau", "kmax", "l", "read_as"),
    *("recoded", "person", "persons", "sensitive"),
)
_LEAST_CATEGORY_ROWS, _CATEGORIES_LISTED, _MOST_OFFERS = 50, 10, 3


class Changes:
    def __init__(self, original: WorkingCopy, copy: WorkingCopy) -> None:
        self.original, self.copy = original, copy
        self.table, self.values = copy.table, copy.values
        self.rows, self.changed, self.arrived = np.zeros((3, self.values.count), np.int64)
        """By item: the cells that held it, that no longer do, and that were changed to it."""
        self.rows_changed = 0
        for before, after in self.blocks():
            cells = np.flatnonzero(before.items != after.items)
            np.add.at(self.rows, before.items, 1)
            np.add.at(self.changed, before.items[cells], 1)
            np.add.at(self.arrived, after.items[cells], 1)
            self.rows_changed += len(np.unique(after.row_of(cells)))
        self.blanked = self.arrived[self.values.blank]
        """Cells by key column, like `coarsened`. Transactions count as one column."""
        self.coarsened = np.add.reduceat(self.arrived, self.values.column_start[:-1]) - self.blanked

    def blocks(self) -> Iterator[tuple[CopyRows, CopyRows]]:
        """The same rows before and after."""
        return zip(self.original.blocks(), self.copy.blocks(), strict=True)

    def weights(self, block: CopyRows) -> np.ndarray | None:
        weight = self.table.weight
        return weight.read(block.first_row, block.first_row + block.rows) if weight else None

    def items_of(self, place: int) -> np.ndarray:
        """The items of the values that a key column holds in the input."""
        return self.values.column_start[place] + np.arange(len(self.values.trees[place].covered))

    def texts(self, place: int, items: np.ndarray) -> pa.Array:
        """The text of some items of one key column, with null for its blank."""
        tree = self.values.trees[place]
        own = items.astype(np.int64) - self.values.column_start[place]
        shown = own != tree.blank
        distinct = np.unique(own[shown])
        of_input, added = np.split(distinct, [np.searchsorted(distinct, len(tree.covered))])
        texts = [
            self.table.take_values(self.values.input_start[place] + of_input),
            array_of_strings([tree.added_names[value - len(tree.covered)] for value in added]),
        ]
        return pa.concat_arrays(texts).take(array_of(np.searchsorted(distinct, own), shown))

    @cached_property
    def is_missing(self) -> np.ndarray:
        """By item. Under --missing value, kinds of missing cells such as `NA` are items too."""
        flags, description = self.values.is_blank.copy(), self.table.description
        has_kinds = self.values.blanks_count and description.missing_cells
        for place in range(len(self.table.columns)) if has_kinds else ():
            kinds = [text for column, text in description.missing_values or () if column == place]
            pieces = self.table.value_pieces(np.arange(*self.values.input_start[place : place + 2]))
            found = [flags_of(pc.is_in(each, array_of_strings(["", *kinds]))) for each in pieces]
            flags[self.items_of(place)] |= np.concatenate(found)
        return flags

    def loss(self, recoding_only: bool = False) -> float:
        """The mean over the key cells: 0 for a cell that is as it was, and 1 for a blank."""
        loss, counts = 0.0, not recoding_only
        for place, tree in enumerate(self.values.trees):
            own = self.items_of(place)
            stayed = self.rows[own] - counts * self.changed[own]
            arrived = counts * self.arrived[slice(*self.values.column_start[place : place + 2])]
            lost = stayed @ np.maximum(tree.covered - 1, 0) + arrived @ tree.loss
            loss += int(lost) / tree.whole_loss
        return loss / max(self.copy.cells, 1)

    def worst(self, eligible: np.ndarray) -> np.ndarray:
        """The `eligible` categories with the largest share of cells changed, the largest first."""
        items = np.flatnonzero(eligible & ~self.is_missing)
        return items[np.lexsort((-self.rows[items], -self.changed[items] / self.rows[items]))]

    def described(self, item: int) -> dict[str, Any]:
        """A category as the summary has it. A token of transactions has no column."""
        place = int(self.values.column[item])
        return {
            "column": None if self.table.transactions else self.table.columns[place],
            "value": self.texts(place, np.array([item]))[0].as_py(),
            "rows": int(self.rows[item]),
            "changed": int(self.changed[item]),
        }

    def complete_rows(self) -> dict[str, int]:
        """The rows with no missing key cell."""
        counts = [
            [int((~self.is_missing[block.grid].any(axis=1)).sum()) for block in pair]
            for pair in self.blocks()
        ]
        return dict(zip(("before", "after"), np.sum(counts, axis=0).tolist(), strict=True))

    def distortion(self) -> dict[str, Any]:
        """Between the recoded input and the copy, whose changed cells are left out."""
        values = self.values
        codes = (np.arange(values.count) - values.column_start[values.column] + 1).astype(np.int32)
        codes[self.is_missing] = 0

        def of_input() -> Iterator[CodedRows]:
            return (
                CodedRows(codes[each.grid], self.weights(each)) for each in self.original.blocks()
            )

        def of_copy() -> Iterator[CodedRows]:
            for before, after in self.blocks():
                yield CodedRows(
                    codes[before.grid] * (before.grid == after.grid), self.weights(after)
                )

        tables = CodedTable(self.table.rows, of_input), CodedTable(self.table.rows, of_copy)
        found = distortion(*tables, [len(tree.covered) for tree in values.trees])
        by_column = dict(zip(self.table.columns, found.by_column, strict=True))
        return {"columns": found.columns, "pairs": found.pairs, "by_column": by_column}


def summary_figures(
    job: Job, risk: Risk, changes: Changes, columns: Columns, workspace: Workspace
) -> dict[str, Any]:
    """`job` and `risk` are those of the input."""
    findings = job.findings()
    run, keys = findings.summary, findings.table.columns
    worst = changes.worst(changes.rows >= _LEAST_CATEGORY_ROWS)[:_CATEGORIES_LISTED]
    is_gone = changes.rows + changes.arrived == changes.changed
    vanished = changes.worst(is_gone & (changes.rows > findings.tau))
    summary = {key: run[key] for key in _FROM_THE_RUN if key in run} | {
        "exhausted": findings.exhausted or findings.kmax >= findings.table.widest,
        "rows_at_risk": risk.rows,
        "missing": columns.options.missing,
        "blanks": int(changes.blanked.sum()),
        "blanks_by_column": dict(zip(keys, changes.blanked.tolist(), strict=False)),
        "coarsened_by_column": dict(zip(keys, changes.coarsened.tolist(), strict=False)),
        "rows_changed": changes.rows_changed,
        "loss": changes.loss(),
        "categories": list(map(changes.described, worst)),
        "categories_lost": len(vanished),
        "largest_lost": list(map(changes.described, vanished[:_CATEGORIES_LISTED])),
        "offers": _offers(changes, columns, findings.tau, workspace),
        "complete_rows": changes.complete_rows() if keys else None,
        "distortion": changes.distortion() if keys else None,
        "dropped_columns": list(columns.named(columns.dropped)),
        "renumbered_columns": list(columns.named(columns.renumbered)),
        "binned_columns": list(columns.named(columns.bins)),
        "version": __version__,
    }
    return summary | ({} if risk.persons is None else {"persons_at_risk": risk.persons})


def _offers(
    changes: Changes, columns: Columns, tau: int, workspace: Workspace
) -> list[dict[str, Any]]:
    """Recodings for the key columns whose categories lost over half of their cells."""
    found, values = [], changes.values
    items = changes.worst((changes.rows > tau) & (2 * changes.changed > changes.rows))
    cells = np.bincount(values.column[items], changes.changed[items])
    worst = np.argsort(-cells, kind="stable")[: min(np.count_nonzero(cells), _MOST_OFFERS)]
    for place in worst.tolist() if columns.names else ():
        own = np.sort(items[values.column[items] == place])
        own += values.input_start[place] - values.column_start[place]
        memory, check = workspace.largest_piece, workspace.check
        if flags := remedy(changes.table, columns.options, place, own.tolist(), tau, memory, check):
            found.append({"column": changes.table.columns[place], "flags": flags})
    return found


def caveats(changes: Changes, columns: Columns, written: Written, likely: list[str]) -> list[str]:
    """What the user may not expect of the copy. `likely` names the likely identifiers."""
    notices, options, copying = list(written.notices), columns.options, columns.copying
    changed = dict(zip(columns.keys, changes.blanked + changes.coarsened, strict=False))
    if needless := columns.kept - changed.keys():
        notices.append(
            f"--keep is not needed for {listed(columns.named(needless))}: only key columns are "
            "ever blanked."
        )
    if touched := [position for position in columns.kept if changed.get(position)]:
        notices.append(
            f"Cells of {listed(columns.named(touched))} were changed in spite of --keep, where a "
            "rare combination lay wholly in kept columns."
        )
    for cause, linked in columns.links:
        if cause in columns.recoded and linked not in changed:
            notices.append(
                f"By --linked, {listed(columns.named([linked]))} is also blank wherever "
                f"{listed(columns.named([cause]))} is recoded, since it would give the exact value."
            )
    if columns.bins:
        notices.append(
            f"The copy still holds the exact numbers of {listed(columns.named(columns.bins))}. "
            "Give --recode in place of --bin to write the bands."
        )
    if copying.blank and options.missing == "skip" and copying.blank not in options.na:
        flag = join_arguments(["--na", copying.blank])
        notices.append(f"To mine the copy, add {flag}. Without it, its blanks count as a value.")
    if written.lost_rows:
        notices.append(
            f"{counted(written.lost_rows, 'transaction')} lost every token. Each is now an empty "
            "line, which is not counted as a row when the copy is read."
        )
    if likely:
        notices.append(
            f"The copy holds {listed(likely)} unchanged, which may identify people. Leave such "
            f"columns out with {join_arguments(['--drop', ','.join(likely[:12])])}, or give an "
            "id to --renumber."
        )
    return notices
