"""Rows from all over the input, to see what the columns that are not searched hold."""

import contextlib
import re
from typing import Any

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.formats.sources import open_source
from kyiv_ooc.protection.columns import Columns
from kyiv_ooc.table.arrays import array_of
from kyiv_ooc.table.texts import ColumnText

EMPTY = 0
_MOST_ROWS, _MOST_CELLS = 1 << 15, 1 << 19
_ROWS_IN_A_RUN = 64
"""Neighbours are taken together, since the members of a household usually are neighbours."""
_TEXTS_KEPT, _LETTERS_KEPT = 64, 80

_IDENTIFYING_NAME = re.compile(
    r"\b((first|last|full|given|family|user|sur|fore|nick)?name|e?mail|(tele)?phone|mobile|tel"
    r"|address|street|ssn|passport|iban|ip|(uu|gu|hh|p|user|person|patient)?id|identifier)s?\b"
)
_CONTACT = re.compile(r"[^@\s]+@[^@\s]+\.\w+|\+\d[\d ()-]{7,}")
_MEASUREMENT = re.compile(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?")
_NEARLY_UNIQUE, _FEW_ROWS = 0.9, 10


def sampled_rows(rows: int, width: int) -> np.ndarray:
    wanted = min(_MOST_ROWS, max(_MOST_CELLS // width, _ROWS_IN_A_RUN))
    stride = -(-rows // wanted) * _ROWS_IN_A_RUN
    sample = (np.arange(0, rows, stride)[:, np.newaxis] + np.arange(_ROWS_IN_A_RUN)).ravel()
    return sample[sample < rows]


class SampledColumn:
    def __init__(self, name: str, rows: int) -> None:
        self.name = name
        self.codes = np.full(rows, EMPTY, np.int64)
        """Equal for equal cells."""
        self._texts: list[str] = []

    def add(self, first: int, texts: list[str | None]) -> None:
        self.codes[first : first + len(texts)] = [hash(text) if text else EMPTY for text in texts]
        room = _TEXTS_KEPT - len(self._texts)
        self._texts += [text[:_LETTERS_KEPT] for text in filter(None, texts)][:room]

    @property
    def looks_like_identifier(self) -> bool:
        """By its name, by the form of its values, or since nearly all of them differ."""
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|[_\d]", " ", self.name).lower()
        if _IDENTIFYING_NAME.search(words) or self._mostly(_CONTACT):
            return True
        filled = self.codes[self.codes != EMPTY]
        differ = len(np.unique(filled)) >= _NEARLY_UNIQUE * max(len(filled), _FEW_ROWS)
        return differ and not self._mostly(_MEASUREMENT)

    def _mostly(self, form: re.Pattern[str]) -> bool:
        return 2 * sum(bool(form.fullmatch(text)) for text in self._texts) > len(self._texts)


def sample_unchecked(
    source: Any, columns: Columns, rows: np.ndarray, workspace: Workspace
) -> dict[int, SampledColumn]:
    """These rows of each column that is copied but not searched, by its position."""
    positions = columns.unchecked
    sample = {position: SampledColumn(columns.names[position], len(rows)) for position in positions}
    if not positions:
        return sample
    spellings = [ColumnText(columns.schema.columns[position]) for position in positions]
    with open_source(source, columns.options, workspace) as reader:
        start = 0
        for block in reader.blocks(positions):
            workspace.check()
            first, stop = np.searchsorted(rows, [start, start + block.rows])
            chosen, start = rows[first:stop] - start, start + block.rows
            for column, spelling, values in zip(
                sample.values(), spellings, block.columns, strict=True
            ):
                with contextlib.suppress(InputError):  # a type that has no text, such as a list
                    texts = spelling.of(values).shown.take(array_of(chosen))
                    column.add(first, texts.to_pylist())
    return sample
