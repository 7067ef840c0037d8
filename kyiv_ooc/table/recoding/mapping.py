"""Applying a rule to a column of cells, once for each distinct value."""

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.table.cells import Cells, bounds_of, padded, strings_of
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.encoding.dictionary import Dictionary, gathered
from kyiv_ooc.table.encoding.values import ItemCells
from kyiv_ooc.table.objects import laid_out
from kyiv_ooc.table.recoding.readings import UnfitError, UnsettledError
from kyiv_ooc.table.recoding.rules import Step

_ONE_COLUMN = np.zeros(1, np.uint32)


class Mapping:
    """One step, with the results for as many values as its memory holds."""

    _bounds: np.ndarray
    _text: np.ndarray
    """The result for the nth value seen is _text[_bounds[n] : _bounds[n + 1]]."""

    def __init__(self, step: Step, place: int, memory: int) -> None:
        self.step = step
        self.place = place
        """Of its column in a block."""
        self._memory = memory
        self._doubt: InputError | None = None
        self._forget()

    @property
    def doubt(self) -> InputError | None:
        """The error to raise if the column ends without showing how its values are to be read."""
        convention = self.step.convention
        return self._doubt if convention is not None and convention.way is None else None

    def of(self, items: ItemCells, first_row: int, chosen: np.ndarray | None = None) -> Cells:
        """The column's results, empty where a cell stays as it is or is not `chosen`.

        They are of no use while there is a `doubt`. `first_row` counts from 0.
        """
        column = present_cells(items, [self.place], chosen)
        if not self._seen.has_room(column):
            self._forget()
        known = self._seen.count
        numbers = self._seen.add(column, _ONE_COLUMN)
        highest = np.maximum.accumulate(np.maximum(numbers, known))
        new_rows = np.flatnonzero(np.diff(highest, prepend=known))
        if len(new_rows):
            self._remember(self._results(items, new_rows, first_row))
        if self._doubt is not None and self.doubt is None:  # these cells have settled it
            self._doubt = None
            self._forget()
            return self.of(items, first_row, chosen)
        starts, ends = self._bounds[numbers], self._bounds[numbers + 1]
        return _compact(self._text, starts, ends, len(numbers))

    def _results(self, items: ItemCells, rows: np.ndarray, first_row: int) -> list[str]:
        places = rows * (len(items.cells.starts) // items.cells.rows) + self.place
        texts, codes = (strings_of(c.text, c.starts[places], c.ends[places]) for c in items)
        results = []
        for row, text, code in zip(rows.tolist(), texts, codes, strict=True):
            try:
                result = self.step.recode(text, code)
            except UnfitError as fault:
                raise self._error(first_row + row, fault) from None
            except UnsettledError as fault:
                self._doubt = self._doubt or self._error(first_row + row, fault)
                result = text
            results.append("" if result == text else result)
        return results

    def _error(self, row: int, fault: Exception) -> InputError:
        name = listed([self.step.column.name])
        return InputError(f"{self.step.flag} cannot be applied: row {row + 1:,} of {name} {fault}.")

    def _remember(self, results: list[str]) -> None:
        bounds, text = laid_out(results)
        self._bounds = np.concatenate([self._bounds, bounds[1:] + self._bounds[-1]])
        self._text = padded(self._text[: self._bounds[-len(bounds)]], text)

    def _forget(self) -> None:
        self._seen = Dictionary(1, self._memory, keep_empty=False)
        self._bounds = np.zeros(2, np.uint32)  # number 0 is an empty cell, which stays as it is
        self._text = padded()


def present_cells(items: ItemCells, places: list[int], chosen: np.ndarray | None = None) -> Cells:
    """A copy of these columns, in which missing cells and rows that are not `chosen` are empty."""
    cells = items.cells

    def of_places(values: np.ndarray) -> np.ndarray:
        return values.reshape(cells.rows, -1)[:, places]

    present = of_places(items.codes.starts) != of_places(items.codes.ends)
    if chosen is not None:
        present &= chosen[:, np.newaxis]
    starts = of_places(cells.starts)
    ends = np.where(present, of_places(cells.ends), starts)
    return _compact(cells.text, starts.ravel(), ends.ravel(), cells.rows)


def with_results(items: ItemCells, results: dict[int, Cells]) -> ItemCells:
    """The items with the results that are not empty put in, at each column's place."""
    cells = _replaced(items.cells, results)
    return ItemCells(
        cells, cells if items.codes is items.cells else _replaced(items.codes, results)
    )


def _replaced(cells: Cells, results: dict[int, Cells]) -> Cells:
    starts, ends = (bounds.reshape(cells.rows, -1).copy() for bounds in (cells.starts, cells.ends))
    offset = len(cells.text)
    for place, column in results.items():
        changed = column.starts != column.ends
        np.copyto(starts[:, place], column.starts + offset, where=changed)
        np.copyto(ends[:, place], column.ends + offset, where=changed)
        offset += len(column.text)
    text = padded(cells.text, *(column.text for column in results.values()))
    return cells._replace(text=text, starts=starts.ravel(), ends=ends.ravel())


def _compact(text: np.ndarray, starts: np.ndarray, ends: np.ndarray, rows: int) -> Cells:
    bounds = bounds_of(ends - starts)
    return Cells(padded(gathered(text, starts, ends)), bounds[:-1], bounds[1:], rows)
