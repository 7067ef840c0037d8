"""The cells of one typed column as text, with its labels, dates and kinds of missing."""

import contextlib
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.table.arrays import array_of, array_of_strings, flags_of, numbers_of, repeated
from kyiv_ooc.table.objects import text_of
from kyiv_ooc.table.schema import Code, Column, Values
from kyiv_ooc.table.texts.arrow import as_text, objects_as_text
from kyiv_ooc.table.texts.times import time_text


class Texts(NamedTuple):
    """Some cells of a column as strings."""

    shown: pa.Array
    """A value's label, or else the same as `codes`."""
    codes: pa.Array
    """The stored value: "39", "1987-03-25", ".a". Null for a null and for NaN."""
    missing: np.ndarray
    """Whether the file itself says that the cell is missing, in any way but an empty string."""


class ColumnText:
    def __init__(self, column: Column) -> None:
        self._column = column
        self._label_of_code = {
            self.code_text(code): label
            for code, label in column.value_labels.items()
            if label.strip() and text_of(code)
        }
        self._shown_of_code = _distinct_labels(self._label_of_code)
        self.code_of_shown = {shown: code for code, shown in self._shown_of_code.items()}
        self._labelled = array_of_strings(list(self._shown_of_code))
        self._labels = array_of_strings(list(self._shown_of_code.values()))

    def of(self, values: Values, missing_tags: np.ndarray | None = None) -> Texts:
        codes = self._codes(values)
        missing = flags_of(codes.is_null()) | self._in_missing_ranges(values, codes)
        if missing_tags is not None:
            letters, places = np.unique(missing_tags, return_inverse=True)
            tags = array_of_strings([f".{chr(letter)}" if letter else None for letter in letters])
            codes = pc.coalesce(codes, tags.take(array_of(places)))
        if not self._shown_of_code:
            return Texts(codes, codes, missing)
        labels = self._labels.take(pc.index_in(codes, self._labelled))
        return Texts(pc.coalesce(labels, codes), codes, missing)

    def matching(self, tokens: Iterable[str]) -> set[str]:
        """How the cells are shown that have one of these tokens as their text, code or label."""
        tokens = set(tokens)
        codes = tokens | {code for code, label in self._label_of_code.items() if label in tokens}
        if self._holds_numbers():
            for token in tokens:
                with contextlib.suppress(ValueError):
                    codes.add(self.code_text(float(token), token))
        return tokens | {self._shown_of_code.get(code, code) for code in codes if code}

    def _codes(self, values: Values) -> pa.Array:
        if isinstance(values, list):
            return objects_as_text(values, self._column.object_text)
        if (scale := self._column.time_scale) is None:
            return as_text(values, self._column.name)
        distinct = values.dictionary_encode()
        numbers = numbers_of(distinct.dictionary)
        # Through its own text, a number of single precision keeps its few digits.
        times = [time_text(float(str(number)), scale) or None for number in numbers]
        return array_of_strings(times).take(distinct.indices)

    def code_text(self, code: Code, written: str | None = None) -> str:
        """The text that `_codes` gives a cell that holds this code."""
        kind = self._column.type
        if isinstance(code, str) or not self._holds_numbers():
            return text_of(code)
        if written is not None and abs(code) >= 2**53 and pa.types.is_integer(kind):
            return written
        real = np.float32 if kind == pa.float32() else np.float64
        with np.errstate(over="ignore"):
            return self._codes(array_of(np.array([code], real))).to_pylist()[0] or ""

    def _holds_numbers(self) -> bool:
        kind = self._column.type
        return kind is not None and (pa.types.is_integer(kind) or pa.types.is_floating(kind))

    def _in_missing_ranges(self, values: Values, codes: pa.Array) -> np.ndarray:
        inside = np.zeros(len(values), bool)
        for low, high in self._column.missing_ranges:
            if isinstance(low, str):
                inside |= flags_of(pc.is_in(codes, array_of_strings([low])))
            else:
                numbers = numbers_of(values)
                inside |= (low <= numbers) & (numbers <= high)
        return inside


def with_kinds_of_missing(shown: pa.Array, values: Values) -> pa.Array:
    """Null stays null, while NaN reads as NaN, and an empty string as two quotes."""
    # A string of nothing but pairs of quotes gains a pair too, and so stays apart.
    shown = pc.replace_substring_regex(shown, r'^((?:"")*)$', r'""\1', max_replacements=1)
    if isinstance(values, list) or not shown.null_count:
        return shown
    if pa.types.is_dictionary(values.type) and pa.types.is_floating(values.type.value_type):
        values = values.dictionary_decode()
    if not pa.types.is_floating(values.type):
        return shown
    is_nan = pc.and_(values.is_valid(), shown.is_null())
    return pc.if_else(is_nan, repeated("NaN", len(shown)), shown)


def _distinct_labels(label_of_code: dict[str, str]) -> dict[str, str]:
    """How codes are shown, so that no two read alike, whether they have a label or not."""
    uses = Counter(label_of_code.values())
    shown: dict[str, str] = {}
    taken = {label for label, count in uses.items() if count == 1}

    def unused(text: str, remark: str) -> str:
        text += remark
        while text in taken:
            text += remark
        taken.add(text)
        return text

    for code, label in label_of_code.items():
        shown[code] = label if uses[label] == 1 else unused(label, f" ({code})")
    for label in list(shown.values()):
        if label not in shown:  # a cell might hold this very text, with no label
            shown[label] = unused(label, " (no label)")
    return shown
