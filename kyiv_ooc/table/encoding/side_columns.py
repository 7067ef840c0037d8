"""Which columns are keys and which are kept beside them, and how weights are read."""

import re
from typing import NamedTuple

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.store.table_description import ROLES
from kyiv_ooc.table.cells import Cells, bounds_of, strings_of
from kyiv_ooc.table.columns import find_columns, key_positions, listed
from kyiv_ooc.table.encoded import string_array
from kyiv_ooc.table.encoding.dictionary import gathered

_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)


class ChosenColumns(NamedTuple):
    """By position among the input's columns. Transactions have none."""

    keys: list[int]
    by_role: dict[str, int]
    """The side columns. One may have two roles."""

    @property
    def positions(self) -> list[int]:
        """All that must be read, the keys first."""
        return self.keys + sorted(set(self.by_role.values()))


def choose_columns(names: list[str], options: ReadOptions, transactions: bool) -> ChosenColumns:
    by_role = {}
    for role in ROLES:
        if (typed := getattr(options, role)) is None:
            continue
        if transactions:
            raise InputError(
                f"Transactions have no columns for --{role} to name. If the input is a table with "
                "spaces between its cells, add --delimiter space."
            )
        found = find_columns(names, [typed], f"--{role}")
        if len(found) != 1:
            raise InputError(f"--{role} takes one column, not {len(found)}.")
        by_role[role] = found[0]
    if transactions:
        return ChosenColumns([], {})
    keys = [key for key in key_positions(names, options) if key not in by_role.values()]
    if not keys:
        flags = " or ".join(f"--{role}" for role in by_role)
        raise InputError(
            f"No key column is left, since the column of {flags} is not a key. Name more in "
            "--columns, or fewer in --exclude."
        )
    return ChosenColumns(keys, by_role)


def parse_weights(cells: Cells, decimal_comma: bool) -> np.ndarray:
    """The numbers of one column, with NaN for a cell that is empty or no number."""
    import pyarrow as pa

    from kyiv_ooc.table.arrays import numbers_of

    text, bounds = (
        gathered(cells.text, cells.starts, cells.ends),
        bounds_of(cells.ends - cells.starts),
    )
    if decimal_comma:
        text[text == ord(",")] = ord(".")
    try:
        return numbers_of(string_array(bounds, text).cast(pa.float64()))
    except pa.ArrowInvalid:
        strings = strings_of(text, bounds[:-1], bounds[1:])
        return np.array([float(each) if _NUMBER.fullmatch(each) else np.nan for each in strings])


def check_weights(weights: np.ndarray, cells: Cells, name: str, first_row: int) -> None:
    """`first_row` counts from 0."""
    sound = np.isfinite(weights) & (weights >= 1)
    if sound.all():
        return
    row = int(sound.argmin())
    if cells.starts[row] == cells.ends[row]:
        fault = "is missing. Give every row a weight, or remove the rows that have none"
    elif np.isfinite(weights[row]):
        fault = (
            "is below 1. A weight is the number of people that a row stands for, so scale "
            "normalised weights up to the population"
        )
    else:
        fault = "is no number. Write weights as plain numbers, such as 1250.5"
    raise InputError(f"The weight in row {first_row + row + 1:,} of {listed([name])} {fault}.")
