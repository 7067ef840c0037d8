"""What the user hears of the rounds: the notices, the stages and the summary."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.protection.blanks import Blanks
from kyiv_ooc.protection.working_copy import Draft
from kyiv_ooc.results.findings import Findings
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.wording import counted


class Recording(Observer):
    """Passes everything on, and keeps the notices for the summary."""

    def __init__(self, observer: Observer) -> None:
        self.notices: list[str] = []
        self._observer = observer

    def notice(self, text: str) -> None:
        self.notices.append(text)
        self._observer.notice(text)

    def stage(self, name: str) -> None:
        self._observer.stage(name)

    def progress(self, fraction: float | None, detail: str = "") -> None:
        self._observer.progress(fraction, detail)

    def check(self) -> None:
        self._observer.check()


class Aside(Recording):
    """For the search of a draft, whose notices would be about a file that the user never sees."""

    def __init__(self, observer: Observer, heading: str) -> None:
        super().__init__(observer)
        self._heading = heading

    def notice(self, text: str) -> None:
        pass

    def stage(self, name: str) -> None:
        super().stage(f"{self._heading}, {name}")


class Account:
    """What the rounds have done to the table so far."""

    def __init__(self, findings: Findings, spared: Sequence[int]) -> None:
        self.rounds = 0
        self._spared = list(spared)
        self._before = findings.summary
        self._keys = findings.table.description["source"]["key_positions"]
        self._options = findings.options
        self._filled, self._blanks = _filled_cells(findings.table), 0
        self._by_column = np.zeros(len(self._keys), np.int64)
        self._changed = np.zeros(findings.table.rows, np.bool_)

    @property
    def rows_left(self) -> int:
        """The rows that a reader finds in the draft. Only transactions can lose any."""
        return len(self._changed)

    @property
    def cost(self) -> tuple[int, int]:
        """The blanks in kept columns, and then all blanks. It never goes down."""
        return int(self._by_column[self._spared].sum()), self._blanks

    @property
    def is_least(self) -> bool:
        """Whether there are no more blanks than rows that were at risk."""
        return self._blanks <= self._before["rows_at_risk"]

    def add(self, blanks: Blanks, lost_rows: np.ndarray) -> None:
        self.rounds += 1
        self._blanks += blanks.count
        self._by_column += blanks.by_column
        self._changed |= blanks.touched
        if len(lost_rows):
            self._changed = np.delete(self._changed, lost_rows)

    def describes(self, table: EncodedTable) -> bool:
        """Whether a draft reads back as the input less the blanks."""
        shape = table.rows, table.description["source"]["key_positions"], _filled_cells(table)
        return shape == (self.rows_left, self._keys, self._filled - self._blanks)

    def caveats(self, draft: Draft) -> list[str]:
        notices, names = [], self._before["columns"]
        if touched := [names[column] for column in self._spared if self._by_column[column]]:
            notices.append(
                f"Cells of {listed(touched)} were blanked in spite of --keep, where a rare "
                "combination lay wholly in kept columns."
            )
        if self._options.bins:
            notices.append(
                "The copy is clean only at the width of each --bin, and still holds the exact "
                "numbers. Replace them with their bands before you release it."
            )
        if lost := self._before["rows"] - self.rows_left:
            notices.append(
                f"{counted(lost, 'transaction')} lost every token. Each is now an empty line, "
                "which is not counted as a row when the copy is read."
            )
        if draft.has_formulas:
            notices.append(
                "Some cells start with =, +, - or @ and were copied as they are. A spreadsheet "
                "may run them as formulas: import the copy as text, or write Parquet."
            )
        return notices

    def summary(self) -> dict[str, Any]:
        before = self._before
        same = ("rows", "columns", "tau", "kmax", "exhausted", "rows_at_risk", "read_as")
        return {key: before[key] for key in same} | {
            "missing": self._options.missing,
            "blanks": self._blanks,
            "blanks_by_column": dict(zip(before["columns"], self._by_column.tolist(), strict=True)),
            "rows_changed": int(self._changed.sum()) + before["rows"] - self.rows_left,
            "rounds": self.rounds,
        }


def _filled_cells(table: EncodedTable) -> int:
    if table.transactions:
        return table.cells
    return table.rows * len(table.columns) - table.description["missing_cells"]
