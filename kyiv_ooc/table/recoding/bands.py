"""Replacing the numbers in a column by the bands that they fall in."""

import decimal
import re
from decimal import Decimal

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.options.recoding import parse_bin
from kyiv_ooc.table.cells import Cells, padded, strings_of
from kyiv_ooc.table.columns import find_columns, listed
from kyiv_ooc.table.encoding.dictionary import Dictionary
from kyiv_ooc.table.objects import laid_out

_NUMBER = re.compile(r"[-+]?(\d{1,40}\.?\d{0,40}|\.\d{1,40})([eE][-+]?\d{1,2})?", re.ASCII)
_EXACT = decimal.Context(prec=400)  # binary floats would put 0.3 in the band below 0.3


class Bins:
    """The --bin flags, resolved against the key columns."""

    def __init__(self, names: list[str], keys: list[int], options: ReadOptions) -> None:
        self._names = [names[position] for position in keys]
        self._widths: dict[int, Decimal] = {}
        for typed, rule in map(parse_bin, options.bins):
            width = rule.width
            for position in find_columns(names, [typed], "--bin"):
                column = listed([names[position]])
                if position not in keys:
                    raise InputError(
                        f"--bin names {column}, which is not a key column. Drop one flag."
                    )
                if self._widths.setdefault(keys.index(position), width) != width:
                    raise InputError(f"--bin gives {column} two widths. Keep one of them.")

    def apply(self, cells: Cells, first_row: int) -> Cells:
        """The same cells with bands for numbers. `first_row` counts from 0."""
        width = len(self._names)
        for column, step in self._widths.items():
            starts, ends = cells.starts[column::width], cells.ends[column::width]
            numbers = Cells(cells.text, starts.copy(), ends.copy(), cells.rows)
            codes = Dictionary(1, 0, keep_empty=True).add(numbers, np.zeros(1, np.uint32)) - 1
            firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
            labels = [
                band(text, step) for text in strings_of(cells.text, starts[firsts], ends[firsts])
            ]
            if None in labels:
                row = first_row + firsts[labels.index(None)] + 1
                raise InputError(
                    f"--bin needs numbers, but row {row:,} of {listed([self._names[column]])} is "
                    "not one. Declare a missing code with --na, and write decimals with a point."
                )
            bounds, text = laid_out([label or "" for label in labels])
            bounds += len(cells.text)
            starts[:], ends[:] = bounds[codes], bounds[codes + 1]
            cells = cells._replace(text=padded(cells.text, text))
        return cells


def band(text: str, width: Decimal) -> str | None:
    """As in "[30, 40)" for 39 and a width of 10. Empty stays empty; None if it is no number."""
    if not _NUMBER.fullmatch(text := text.strip()):
        return None if text else ""
    steps, rest = _EXACT.divmod(Decimal(text), width)
    low = int(steps) - (rest < 0)
    lower, upper = (_EXACT.multiply(edge, width).normalize(_EXACT) for edge in (low, low + 1))
    return f"[{lower:f}, {upper:f})"
