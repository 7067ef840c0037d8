"""What the parser of each workbook format gives. Rows and columns count from 0."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from kyiv_ooc.formats.workbook.values import Value

MAX_SHEET_COLUMNS = 1 << 14
MAX_SHEET_ROWS = 1 << 24
"""LibreOffice's limit. Excel's is 2**20."""


class Row(NamedTuple):
    number: int
    cells: dict[int, Value]
    """By column. A formula is its stored result, and absent if it has none."""
    formulas: list[int]
    """The columns whose cells are formulas."""


class Merge(NamedTuple):
    """Merged cells, with both ends included."""

    first_row: int
    last_row: int
    first_column: int
    last_column: int


class HiddenColumns(NamedTuple):
    first: int
    last: int


Record: TypeAlias = Row | Merge | HiddenColumns


class Book(ABC):
    """A parser raises ValueError, or the like, for whatever breaks its format's rules."""

    def __init__(self) -> None:
        self.sheets: list[str] = []
        self.hidden_sheets: set[str] = set()
        self.asks_for_calculation = False
        """Whether the file says that the stored results of its formulas are not to be trusted."""
        self.saved_by_spreadsheet = False
        """Whether it bears the mark of a program that calculates formulas."""

    @abstractmethod
    def records(self, sheet: str) -> Iterator[Record]:
        """What a sheet holds, with its rows from top to bottom."""
