"""The numbers that a typed copy holds in place of text: a CSV's figures, and top codes."""

import math
from collections.abc import Iterable
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kyiv_ooc.formats.reader import Workspace
from kyiv_ooc.system.spool import external_sort
from kyiv_ooc.table.arrays import numbers_of
from kyiv_ooc.table.recoding.rules import parsed_band

# A zero or a plus sign in front, or more digits than a double holds, marks a code and no number.
_WHOLE = r"^(0|-?[1-9]\d{0,14})$"
_DECIMAL = r"^-?((0|[1-9]\d{0,14})(\.\d{1,30})?|\.\d{1,30})([eE][-+][0-2]?\d\d?)?$"
_MAY_BE_THOUSANDS = r"^[^.]*$|^-?[1-9]\d{0,2}\.\d{3}$"


class WrittenNumbers:
    """Finds out whether a column of delimited text holds numbers, and converts its cells."""

    def __init__(self, decimal_comma: bool) -> None:
        self._decimal_comma = decimal_comma
        self._type: pa.DataType = pa.null()
        self._has_point = self._has_decimal_point = False

    def see(self, texts: pa.Array) -> None:
        """Take note of some cells of the source. Missing cells must be null."""
        if self._type == pa.string() or texts.null_count == len(texts):
            return
        texts = texts.unique()
        if _all_match(texts, _WHOLE):
            self._type = pa.int64() if self._type == pa.null() else self._type
            return
        self._type = pa.float64() if _all_match(self._with_points(texts), _DECIMAL) else pa.string()
        self._has_point |= bool(pc.match_substring(texts, ".").true_count)
        self._has_decimal_point |= not _all_match(texts, _MAY_BE_THOUSANDS)

    def type(self, column: Iterable[pa.Array], workspace: Workspace) -> pa.DataType:
        """int64, float64 or string, once all cells have been seen. `column` gives them again.

        It is string where numbers would change the meaning: if 1.234 may be a thousand and more,
        or if two texts would become one number, as the diagnoses 250.0 and 250.00 would.
        """
        if self._type != pa.float64():
            return pa.int64() if self._type == pa.int64() else pa.string()
        if self._decimal_comma and self._has_point and not self._has_decimal_point:
            return pa.string()
        last = np.empty(0, complex)
        for pairs in external_sort(map(self._pairs, column), workspace.folder, workspace.check):
            pairs = np.concatenate([last, pairs])
            if ((np.diff(pairs.real) == 0) & (np.diff(pairs.imag) != 0)).any():
                return pa.string()
            last = pairs[-1:]
        return pa.float64()

    def converted(self, texts: pa.Array) -> pa.Array:
        return self._with_points(texts).cast(self._type)

    def _pairs(self, texts: pa.Array) -> np.ndarray:
        """Each distinct text's number and length, as a complex number, which sorts by both."""
        texts = texts.unique().drop_null()
        if not len(texts):
            return np.empty(0, complex)
        return numbers_of(self.converted(texts)) + 1j * numbers_of(pc.binary_length(texts))

    def _with_points(self, texts: pa.Array) -> pa.Array:
        return pc.replace_substring(texts, ",", ".") if self._decimal_comma else texts


def _all_match(texts: pa.Array, pattern: str) -> bool:
    return not pc.match_substring_regex(texts, pattern).false_count


def number_in_band(text: str, whole: bool) -> Decimal | None:
    """The number that stands for a band, and is put in the same band if it is recoded again.

    That is 20 for "[20, 30)", 85 for ">=85", 17 for "<18" and 1.4 for "<1.5". With `whole` it is
    the nearest whole number on the band's side of the limit. A text that is no band gives None.
    """
    low, high = parsed_band(text) or (None, None)
    if low is not None:
        return Decimal(math.ceil(low)) if whole else low
    if high is None:
        return None
    step = Decimal(1).scaleb(int(high.as_tuple().exponent))
    return Decimal(math.ceil(high) - 1) if whole else high - step


def in_natural_order(texts: Iterable[str]) -> list[str]:
    """Bands from the lowest to the highest, and then any other texts alphabetically."""

    def rank(text: str) -> tuple[float | Decimal, float | Decimal, str]:
        low, high = parsed_band(text) or (math.inf, None)
        return -math.inf if low is None else low, math.inf if high is None else high, text

    return sorted(texts, key=rank)
