"""What else in the copy would let a reader fill its blanks in, and the flag that cures it."""

from collections.abc import Iterator, Mapping

import numpy as np

from kyiv_ooc.protection.changes import Changes
from kyiv_ooc.protection.columns import Columns
from kyiv_ooc.protection.sample import EMPTY, SampledColumn
from kyiv_ooc.protection.working_copy import WorkingCopy
from kyiv_ooc.system.shell import join_arguments
from kyiv_ooc.table.columns import listed

_LEAST_EVIDENCE = 4
_AGREEMENT = 0.95
_LARGEST_USUAL_HOUSEHOLD = 8
_MOST_WARNINGS = 6


def by_order(changes: Changes, columns: Columns) -> Iterator[str]:
    """The columns whose values come in runs, if changed cells lie within those runs."""
    values, rows = changes.copy.values, changes.copy.table.rows
    breaks, changed, guessed = np.zeros((3, len(columns.keys)), np.int64)
    for before, after in changes.blocks():
        breaks += (before.grid[1:] != before.grid[:-1]).sum(axis=0)
        hidden = before.grid != after.grid
        for column in np.flatnonzero(hidden.any(axis=0)):
            changed[column] += hidden[:, column].sum()
            guessed[column] += _like_a_neighbour(before.grid[:, column], hidden[:, column])
    shares = changes.original.supports() / rows
    by_chance = rows * (1 - np.add.reduceat(shares**2, values.column_start[:-1]))
    in_runs = 2 * breaks + _LEAST_EVIDENCE <= by_chance
    if (telling := in_runs & (guessed > 0) & (4 * guessed >= changed)).any():
        names = [columns.names[columns.keys[column]] for column in np.flatnonzero(telling)]
        yield (
            f"The order of the rows gives blanks away: in {listed(names)}, "
            f"{guessed[telling].sum():,} of {changed[telling].sum():,} changed cells had the value "
            "that is shown just above or below them. Add --shuffle."
        )


def _like_a_neighbour(cells: np.ndarray, hidden: np.ndarray) -> int:
    """How many hidden cells equal the nearest shown one, above or below."""
    shown = np.concatenate([[-1], cells[~hidden], [-1]])
    above = np.cumsum(~hidden)[hidden]
    return int(((shown[above] == cells[hidden]) | (shown[above + 1] == cells[hidden])).sum())


def by_other_columns(
    changes: Changes, columns: Columns, rows: np.ndarray, sample: Mapping[int, SampledColumn]
) -> list[str]:
    """The columns that settle a key's value, and are shown where the key is changed.

    What settles what is judged on the sampled `rows`.
    """
    grid = _rows_of(changes.original, rows)
    is_blank = changes.copy.values.is_blank[grid]
    usual = np.array([np.bincount(cells - cells.min()).argmax() + cells.min() for cells in grid.T])
    others = {position: column.codes for position, column in sample.items()}
    others |= dict(zip(columns.keys, np.where(is_blank, EMPTY, grid + 1).T, strict=True))
    warnings = []
    for other, codes in others.items():
        filled = codes != EMPTY
        _, first, group = np.unique(codes[filled], return_index=True, return_inverse=True)
        settled = _settled(grid[filled], first[group], usual)
        exposed = [
            columns.names[columns.keys[key]]
            for key in np.flatnonzero(settled).tolist()
            if _is_left_showing(changes, columns, key, other)
        ]
        if exposed:
            small_groups = filled.sum() <= _LARGEST_USUAL_HOUSEHOLD * len(first)
            like_household = other in sample and (small_groups or other == columns.counted)
            warnings.append(_warning(exposed, columns.names[other], like_household))
        if len(warnings) == _MOST_WARNINGS:
            break
    return warnings


def _settled(grid: np.ndarray, first: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """By key, whether rows agree with the `first` of their group. A usual value is no sign."""
    repeats = np.flatnonzero(first != np.arange(len(first)))
    own, firsts = grid[repeats], grid[first[repeats]]
    telling = (own != usual) | (firsts != usual)
    evidence = telling.sum(axis=0)
    agreeing = (telling & (own == firsts)).sum(axis=0)
    return (evidence >= _LEAST_EVIDENCE) & (agreeing >= _AGREEMENT * evidence)


def _is_left_showing(changes: Changes, columns: Columns, key: int, other: int) -> bool:
    """Whether some row has the key changed, and the other column as it was."""
    if (columns.keys[key], other) in columns.links or other in (
        columns.keys[key],
        columns.household,
    ):
        return False
    for before, after in changes.blocks():
        changed = before.grid != after.grid
        shown = ~changed[:, columns.keys.index(other)] if other in columns.keys else True
        if (changed[:, key] & shown).any():
            return True
    return False


def _warning(keys: list[str], other: str, like_household: bool) -> str:
    pairs = [f"{key},{other}" for key in keys[:_MOST_WARNINGS]]
    links = join_arguments(word for pair in pairs for word in ("--linked", pair))
    cure = f"Add {links}"
    if like_household:
        household = join_arguments(["--household", other])
        cure = f"If it marks households or persons, add {household}. If not, add {links}"
    return (
        f"Column {listed([other])} gives blanks in {listed(keys)} away: rows that agree in it "
        f"agree there too. {cure}, or leave it out with --drop."
    )


def _rows_of(copy: WorkingCopy, rows: np.ndarray) -> np.ndarray:
    pieces = []
    for block in copy.blocks():
        first, stop = np.searchsorted(rows, [block.first_row, block.first_row + block.rows])
        pieces.append(block.grid[rows[first:stop] - block.first_row])
    return np.concatenate(pieces).astype(np.int64)
