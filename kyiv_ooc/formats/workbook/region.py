"""Where on a sheet the table is: its columns, its header, and the notes above and below it."""

from collections import Counter, deque
from collections.abc import Iterator
from itertools import islice, pairwise

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.headers import SAMPLE_ROWS, Layout, count_footer, find_layout
from kyiv_ooc.formats.workbook.book import MAX_SHEET_ROWS
from kyiv_ooc.formats.workbook.sheet import Sheet, SheetRow, is_blank
from kyiv_ooc.formats.workbook.values import cell_text
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.table.columns import unique_names
from kyiv_ooc.wording import counted

_SAMPLE_CELLS = 1 << 17
_SAMPLE_LETTERS = 4 << 20
_JUDGED_LETTERS = 1 << 10
_WIDEST_GAP = 8
"""More empty columns than this in a row are no part of the table."""


class Region:
    """The table on a sheet. `name` is the sheet's, for messages."""

    def __init__(self, sheet: Sheet, name: str, options: ReadOptions) -> None:
        self._sheet, self._name, self._options = sheet, name, options
        self.notices: list[str] = []
        self.span = range(options.skip_rows or 0, MAX_SHEET_ROWS)
        """The sheet's rows that are not skipped, as titles or footnotes."""
        self.columns = _table_columns(_first(self._sheet.rows(self.span)))
        """The sheet's column for each of the table's."""
        self._inside = set(self.columns)

    def find_layout(self) -> Layout:
        """Call it once, if there are columns, and before `rows`."""
        sample = _first(row for row in self._sheet.rows(self.span) if not self._is_beside(row))
        texts = [self._texts(row) for row in sample]
        layout = find_layout(texts, self._options, heights=[_height(row, sample) for row in sample])
        if layout.header and sample[layout.titles].merges:
            layout = self._with_merged_header(layout, sample, texts)
        if layout.titles:
            self.span = range(sample[layout.titles].number, self.span.stop)
        above = sample[: layout.titles + layout.header_rows]
        self._first_data_row = above[-1].number + 1 if above else self.span.start
        self._skip_footnotes()
        return layout

    def rows(self) -> Iterator[SheetRow]:
        """The rows of data."""
        beside = []
        for row in self._sheet.rows(self.span):
            if self._is_beside(row):
                beside.append(row.number)
            elif row.number >= self._first_data_row:
                self._check_inside(row)
                yield row
        if beside:
            self.notices.append(
                f"Skipped {counted(len(beside), 'row')} with nothing in the table's columns, from "
                f"row {beside[0] + 1:,} of the sheet on."
            )

    def _is_beside(self, row: SheetRow) -> bool:
        return bool(row.cells) and self._inside.isdisjoint(row.cells)

    def _check_inside(self, row: SheetRow) -> None:
        outside = row.cells.keys() - self._inside
        if not all(is_blank(row.cells[column]) for column in outside):
            raise InputError(
                f"{self._name}, row {row.number + 1:,}, has a value outside the table's "
                f"{counted(len(self.columns), 'column')}. Remove it, or name its column in the "
                "header."
            )

    def _texts(self, row: SheetRow) -> list[str]:
        """The row as a text file would have it. A title merged across the table is one cell."""
        cells = row.cells
        if _is_one_cell(row):
            first = min(self._inside.intersection(cells))
            cells = {first: cells[first]}
        return [cell_text(cells.get(column))[:_JUDGED_LETTERS].strip() for column in self.columns]

    def _skip_footnotes(self) -> None:
        data = range(self._first_data_row, self.span.stop)
        rows = (row for row in self._sheet.rows(data) if not self._is_beside(row))
        judged = min(SAMPLE_ROWS, _SAMPLE_CELLS // len(self.columns))
        numbers = deque((row.number for row in rows), max(judged, self._options.skip_footer or 0))
        if not numbers:
            return
        texts: list[list[str]] = []
        last = numbers[-min(judged, len(numbers))]
        for row in self._sheet.rows(range(last, data.stop)):
            if not self._is_beside(row):
                texts += [[]] * (row.number > last + 1) + [self._texts(row)]
                last = row.number
        if (count := self._options.skip_footer) is None:
            count = count_footer(texts, len(self.columns), self.notices)
        if count:
            self.span = range(self.span.start, numbers[-min(count, len(numbers))])

    def _with_merged_header(
        self, layout: Layout, sample: list[SheetRow], texts: list[list[str]]
    ) -> Layout:
        """Merged cells in a header often group the real names, which are in the rows below."""
        top, *below = sample[layout.titles :]
        if self._options.header_rows is None and layout.header_rows == 1 and _may_be_names(below):
            raise InputError(
                f"{self._name} has merged cells in its header, so row {top.number + 2:,} may be "
                "more of the header, or data. Say which with --header-rows 2 or --header-rows 1."
            )
        heading = texts[layout.titles : layout.titles + layout.header_rows]
        if len(heading) == 1:
            return layout
        before = unique_names(heading[0])[1]
        names, renamed = unique_names(_stacked_names(heading))
        notices = [notice for notice in layout.notices if notice not in before]
        return layout._replace(names=names, notices=notices + renamed)


def _first(rows: Iterator[SheetRow]) -> list[SheetRow]:
    sample, cells, letters = [], 0, 0
    for row in islice(rows, SAMPLE_ROWS):
        sample.append(row)
        cells += len(row.cells)
        letters += sum(len(value) for value in row.cells.values() if isinstance(value, str))
        if cells > _SAMPLE_CELLS or letters > _SAMPLE_LETTERS:
            break
    return sample


def _height(top: SheetRow, sample: list[SheetRow]) -> int:
    bottom = max((merge.last_row for merge in top.merges), default=top.number)
    return sum(top.number <= row.number <= bottom for row in sample)


def _is_one_cell(row: SheetRow) -> bool:
    if len(row.merges) != 1:
        return False
    merge = row.merges[0]
    return all(merge.first_column <= column <= merge.last_column for column in row.cells)


def _table_columns(sample: list[SheetRow]) -> list[int]:
    """The columns that rows of several cells use. A lone cell may be a title or a stray note."""
    filled = [
        [column for column, value in row.cells.items() if not is_blank(value)] for row in sample
    ]
    several = [
        columns
        for row, columns in zip(sample, filled, strict=True)
        if len(columns) > 1 and not _is_one_cell(row)
    ]
    uses = Counter(column for columns in filled for column in columns)
    used = {column for columns in several for column in columns}
    # A column may be used by lone cells alone: most rows, or those that adjoin the table.
    used |= {column for column, _ in uses.most_common(1)}
    used |= {column for column in uses if column > min(used) and column - 1 in used}
    for left, right in pairwise(sorted(used)):
        if right - left - 1 <= _WIDEST_GAP:
            used.update(range(left, right))
    return sorted(used)


def _may_be_names(rows: list[SheetRow]) -> bool:
    """Whether the first of these rows is all text, none of which comes again in its column."""
    return bool(rows) and all(
        isinstance(value, str) and all(row.cells.get(column) != value for row in rows[1:])
        for column, value in rows[0].cells.items()
    )


def _stacked_names(heading: list[list[str]]) -> list[str]:
    """A name that several columns share gives way to the one below it, or else is joined to it."""
    stacks = [
        list(dict.fromkeys(filter(None, cells))) or [""] for cells in zip(*heading, strict=True)
    ]
    uses = Counter(name for stack in stacks for name in stack)
    return [next((name for name in stack if uses[name] == 1), " ".join(stack)) for stack in stacks]
