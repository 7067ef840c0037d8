"""How the working copy differs from the input: as figures, and as edits for a writer."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kyiv_ooc.formats.edits import Changed, Edits
from kyiv_ooc.options.protection import CopyOptions
from kyiv_ooc.protection.columns import Columns
from kyiv_ooc.protection.working_copy import CopyRows, WorkingCopy
from kyiv_ooc.table.arrays import array_of, array_of_strings


class Account(NamedTuple):
    blanked: np.ndarray
    """Cells by key column, like `coarsened`. Transactions count as one column."""
    coarsened: np.ndarray
    rows_changed: int
    loss: float


class Changes:
    def __init__(self, original: WorkingCopy, copy: WorkingCopy) -> None:
        self.original, self.copy = original, copy

    def blocks(self) -> Iterator[tuple[CopyRows, CopyRows]]:
        """The same rows before and after."""
        return zip(self.original.blocks(), self.copy.blocks(), strict=True)

    def account(self) -> Account:
        values = self.copy.values
        arrived, rows = np.zeros(values.count, np.int64), 0
        for before, after in self.blocks():
            cells = np.flatnonzero(before.items != after.items)
            np.add.at(arrived, after.items[cells], 1)
            rows += len(np.unique(after.row_of(cells)))
        bounds = values.column_start[1:-1]
        arrived_at, stayed_at = (
            np.split(arrived, bounds),
            np.split(self.copy.supports() - arrived, bounds),
        )
        loss = 0.0
        for tree, moved, stayed in zip(values.trees, arrived_at, stayed_at, strict=True):
            by_recoding = stayed[: len(tree.covered)] @ np.maximum(tree.covered - 1, 0)
            loss += int(moved @ tree.loss + by_recoding) / tree.whole_loss
        blanked = arrived[values.blank]
        coarsened = np.array([moved.sum() for moved in arrived_at]) - blanked
        return Account(blanked, coarsened, rows, loss / max(self.copy.cells, 1))


class Editor:
    """Gives a writer the new text of each cell. Columns are positions among all of the input's."""

    def __init__(
        self, changes: Changes, links: Sequence[tuple[int, int]], recoded: WorkingCopy | None
    ) -> None:
        """`recoded` has the columns with a --recode, in which missing cells are skipped."""
        self._original, self._copy = changes.original, changes.copy
        self._links, self._recoded = links, recoded

    def __call__(self, start: int, stop: int) -> Mapping[int, Changed]:
        before, after = self._original.read(start, stop), self._copy.read(start, stop)
        if self._copy.table.transactions:
            cells = np.flatnonzero(before.items != after.items)
            tokens = _texts(self._copy, 0, before.items[cells])
            return {0: Changed(start + before.row_of(cells), tokens)}
        layers: dict[int, list[Changed]] = {}
        if self._recoded is not None:
            for column, position in enumerate(self._recoded.positions):
                items = self._recoded.read(start, stop).grid[:, column]
                rows = np.flatnonzero(items != self._recoded.values.blank[column])
                layers[position] = [Changed(rows, _texts(self._recoded, column, items[rows]))]
        changed = dict(zip(self._copy.positions, (before.grid != after.grid).T, strict=True))
        for column, (position, flags) in enumerate(changed.items()):
            if len(rows := np.flatnonzero(flags)):
                texts = _texts(self._copy, column, after.grid[rows, column])
                layers.setdefault(position, []).append(Changed(rows, texts))
        for cause, position in self._links:
            if cause in changed and position not in changed:
                rows = np.flatnonzero(changed[cause])
                layers.setdefault(position, []).append(
                    Changed(rows, pa.nulls(len(rows), pa.string()))
                )
        return {position: _merged(each, start) for position, each in layers.items()}


def edits_for(editor: Editor, account: Account, columns: Columns, copying: CopyOptions) -> Edits:
    coarsened = [at for at, count in zip(columns.keys, account.coarsened, strict=False) if count]
    changing = [*columns.keys, *(linked for _, linked in columns.links)]
    return Edits(
        changes=editor,
        rewritten=frozenset(columns.recoded + coarsened),
        dropped=columns.dropped,
        blanks=dict.fromkeys(changing, copying.blank) if copying.blank else {},
        shuffle=copying.shuffle,
    )


def _merged(layers: list[Changed], first_row: int) -> Changed:
    """Where several change one cell, the last wins."""
    rows = np.concatenate([layer.rows for layer in reversed(layers)])
    texts = pa.concat_arrays([layer.texts for layer in reversed(layers)])
    rows, places = np.unique(rows, return_index=True)
    return Changed(first_row + rows, texts.take(array_of(places)))


def _texts(copy: WorkingCopy, column: int, items: np.ndarray) -> pa.Array:
    """The text of some items of one column, with null for its blank."""
    tree = copy.values.trees[column]
    own = items.astype(np.int64) - copy.values.column_start[column]
    shown = own != tree.blank
    distinct = np.unique(own[shown])
    of_input, added = np.split(distinct, [np.searchsorted(distinct, len(tree.covered))])
    texts = [
        copy.table.take_values(copy.values.input_start[column] + of_input),
        array_of_strings([tree.added_names[value - len(tree.covered)] for value in added]),
    ]
    return pa.concat_arrays(texts).take(array_of(np.searchsorted(distinct, own), shown))
