"""What `protect` asks of a writer (`Edits`), and what the writer reports back (`Written`)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.table.arrays import array_of, flags_of
from kyiv_ooc.table.columns import listed


class Changed(NamedTuple):
    """Some cells of one column. For transactions, some tokens to remove, so rows may repeat."""

    rows: np.ndarray
    """Ascending, and counted from 0 as mining counts them."""
    texts: pa.Array | None = None
    """A string for each, or null for a blank. None if all are blanks.

    A cell that reads as its new text already is left as it is.
    """


@dataclass(frozen=True)
class Edits:
    """Columns are known by their positions among all of the source's. Transactions are column 0."""

    changes: Callable[[int, int], Mapping[int, Changed]] = lambda start, stop: {}
    """The changes to the rows start..stop. It is called with consecutive ranges, from row 0."""
    rewritten: frozenset[int] = frozenset()
    """The columns in which some cells get a new text."""
    banded: frozenset[int] = frozenset()
    """Those of `rewritten` that are put in bands. Typed formats hold them as ordered categories."""
    capped: frozenset[int] = frozenset()
    """Those that are only top-coded or bottom-coded. In typed formats they stay numbers."""
    renumbered: frozenset[int] = frozenset()
    """The columns that are replaced by whole numbers, which `changes` gives as texts of digits."""
    dropped: frozenset[int] = frozenset()
    """The columns that are left out of the copy."""
    blanks: Mapping[int, str] = field(default_factory=dict)
    """What a blank is written as, wherever the copy has text in that column."""
    shuffle: bool = False

    def kept(self, width: int) -> list[int]:
        return [position for position in range(width) if position not in self.dropped]

    def changes_from(self, first: int, rows: int) -> dict[int, Changed]:
        """The changes to `rows` rows from row `first` on, with that row counted as 0."""
        return {
            position: Changed(changed.rows.astype(np.int64) - first, changed.texts)
            for position, changed in (self.changes(first, first + rows) if rows else {}).items()
            if len(changed.rows)
        }


def really_changed(changed: Changed, old: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """The rows and the texts, without the cells whose `old` text is the new one already."""
    if changed.texts is None:
        return changed.rows, pa.nulls(len(old), pa.string())
    texts = changed.texts.cast(pa.string())
    same = pc.equal(texts, old)
    differs = ~flags_of(pc.and_kleene(same, same.is_valid()))
    return changed.rows[differs], texts.filter(array_of(differs))


class Written(NamedTuple):
    rows: int
    names: list[str]
    """The copy's columns. A format may not allow every name that the source had."""
    options: ReadOptions
    """Those of the source, with the layout that reads the copy for certain."""
    notices: list[str]
    lost_rows: int = 0
    """Transactions whose line has become empty, which a reader does not count."""


class Losses:
    """What a copy could not keep, as one notice for each kind of loss."""

    def __init__(self) -> None:
        self._columns: dict[str, dict[str, None]] = {}

    def add(self, sentence: str, column: str = "") -> None:
        """`{}` in the sentence stands for all the columns that it is said of."""
        self._columns.setdefault(sentence, {})[column] = None

    def notices(self) -> list[str]:
        pairs = self._columns.items()
        return [sentence.replace("{}", listed(list(names))) for sentence, names in pairs]
