"""The columns that itemsets are written in."""

from typing import NamedTuple

from kyiv_ooc.results.findings import Findings
from kyiv_ooc.results.reading import sizes_found
from kyiv_ooc.table.encoded import EncodedTable

_MOST_ITEMS = 32
"""A header is written before the search ends, and `--kmax all` on 10,000 columns must not pad
every line with 20,000 commas. One itemset larger than this has billions of frequent subsets."""


class Header(NamedTuple):
    width: int
    """The most items that a line has room for."""
    counts: tuple[str, ...]
    """The columns between `count` and `rows`. Each is a field of `Itemsets`."""

    @classmethod
    def before_search(cls, table: EncodedTable, size_limit: int) -> "Header":
        width = max(1, min(size_limit, table.widest, _MOST_ITEMS))
        return cls(width, () if table.counted is None else ("distinct",))

    @classmethod
    def of(cls, findings: Findings, *more_counts: str) -> "Header":
        """The same as before the search, unless a larger itemset was found."""
        width, counts = cls.before_search(findings.table, findings.kmax)
        return cls(max([width, *sizes_found(findings)]), counts + more_counts)

    @property
    def item_names(self) -> list[str]:
        places = range(1, self.width + 1)
        return [f"{part}_{place}" for place in places for part in ("column", "value")]

    @property
    def names(self) -> list[str]:
        return ["size", "count", *self.counts, "rows", *self.item_names]
