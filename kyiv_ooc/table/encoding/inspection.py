"""What in a table's values deserves a second look. Notices name columns, never values."""

import unicodedata
from collections.abc import Callable, Collection, Sequence
from itertools import pairwise

import numpy as np

from kyiv_ooc.table.cells import Values, strings_of
from kyiv_ooc.table.columns import listed
from kyiv_ooc.table.encoded import EncodedTable, row_keys

MISSING_CODES = frozenset(
    ["", "?", ".", "..", "-", "--", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "\\n"]
)
"""In lower case. These are the only values that a notice may show."""
_WORDS_AND_NUMBERS = ("missing", "(null)", "-9", "-99", "-999", "-9999", "999", "9999", "99999")
_SUSPECTS = (MISSING_CODES - {""}) | set(_WORDS_AND_NUMBERS)

_TOTALS = ("total", "totals", "grand total", "sum", "subtotal")

_EXAMINED_VALUES = 200_000
_EXAMINED_LENGTH = 200
_NEARLY_UNIQUE = 0.5
_FEW_ROWS = 20
_BUCKET_BITS = 18


class Inspector:
    """Is shown all values in item order, and examines the first thousands of each column."""

    def __init__(
        self, names: Sequence[str], sizes: np.ndarray, missing: Collection[tuple[int, str]]
    ) -> None:
        """`missing` has the column and text of the values that are known to mean missing."""
        self._names, self._missing = names, missing
        self._sizes = sizes.tolist()
        self._quota = max(20, min(_EXAMINED_VALUES // len(sizes), _EXAMINED_VALUES // 10))
        self._seen = 0
        self._sample: dict[str, int] = {}
        self._codes: dict[str, list[str]] = {}
        self._variants: list[str] = []
        self._has_own_name = self._has_total = False
        self._filled = [0] * len(sizes)

    def see(self, values: Values) -> None:
        columns, firsts = np.unique(values.columns, return_index=True)
        spans = pairwise([*firsts.tolist(), len(values.columns)])
        (text, starts, ends, *_), supports = values.cells, values.supports
        for column, (first, stop) in zip(columns.tolist(), spans, strict=True):
            self._filled[column] += int(supports[first:stop].sum())
            examined = np.arange(first, min(stop, first + self._quota - self._seen))
            examined = examined[ends[examined] - starts[examined] <= _EXAMINED_LENGTH]
            texts = strings_of(text, starts[examined], ends[examined])
            self._sample.update(zip(texts, supports[examined].tolist(), strict=True))
            self._seen += stop - first
            if self._seen == self._sizes[column]:
                self._examine(column)
                self._sample, self._seen = {}, 0

    def notices(self) -> list[str]:
        found = []
        if self._codes:
            columns = list(dict.fromkeys(name for names in self._codes.values() for name in names))
            flags = " ".join(f"--na='{code}'" for code in list(self._codes)[:6])
            found.append(
                f"Likely missing codes were read as ordinary values{self._within(columns)}. If "
                f"they mean missing, add {flags}."
            )
        if self._variants:
            found.append(
                "Some values differ only in case, spacing or Unicode form"
                f"{self._within(self._variants)}, and count as different. If they mean the same, "
                "make them alike first, or leave the column out with --exclude."
            )
        counts = zip(self._names, self._sizes, self._filled, strict=False)
        if unique := [
            n for n, size, rows in counts if size > _NEARLY_UNIQUE * rows >= _FEW_ROWS / 2
        ]:
            found.append(
                f"Most values are different{self._within(unique)}, as in an identifier, a weight "
                "or a timestamp, which drowns the result. Use --exclude, or --bin for a number."
            )
        if self._has_own_name and self._names:
            # The names stay out of this notice, since they may be a person's record.
            found.append(
                "A column holds its own name as a value. If the header is repeated further "
                "down, remove the copies; if the first row is data, add --no-header."
            )
        if self._has_total:
            found.append("One row looks like a total, and was read as a record. Remove it if so.")
        return found

    def _examine(self, column: int) -> None:
        name, sample = self._names[column] if self._names else "", self._sample
        self._has_own_name |= name in sample
        if sample and column < 2 and len(sample) == self._sizes[column]:
            newest = next(reversed(sample))
            self._has_total |= sample[newest] == 1 and newest.casefold().rstrip(":") in _TOTALS
        folded = [text.casefold() for text in sample]
        for text, key in zip(sample, folded, strict=True):
            known = (column, text) in self._missing
            if key in _SUSPECTS and not known and self._stands_out(text):
                self._codes.setdefault(text, []).append(name)
        forms = {key if key.isascii() else unicodedata.normalize("NFKC", key) for key in folded}
        if len({form.strip() for form in forms}) < len(sample):
            self._variants.append(name)

    def _stands_out(self, code: str) -> bool:
        """A number is suspect only beyond all of a column's other numbers."""
        if not code.lstrip("-").isdigit():
            return True
        others = (text for text in self._sample if text not in _SUSPECTS)
        if code.startswith("-"):
            return not any(text.startswith("-") for text in others)
        return bool(self._names) and not any(
            len(text) > len(code) or (len(text) == len(code) and text[0] == "9") for text in others
        )

    def _within(self, columns: list[str]) -> str:
        return f" in {listed(columns)}" if self._names else ""


def repeated_rows_notices(table: EncodedTable, check: Callable[[], None]) -> list[str]:
    """A notice if each row's number of copies is a multiple of the same number above 1."""
    counts = np.zeros(1 << _BUCKET_BITS, np.int64)
    for block in table.blocks():
        check()
        buckets = (row_keys(block) >> np.uint64(64 - _BUCKET_BITS)).astype(np.intp)
        counts += np.bincount(buckets, minlength=len(counts))
    copies = int(np.gcd.reduce(counts))
    if copies == 1:
        return []
    times = "twice" if copies == 2 else f"{copies:,} times"
    return [
        f"Every row is repeated: in the key columns it is there {times}, or a multiple of that, so "
        "none is unique. If the same file or rows were included more than once, remove the copies."
    ]
