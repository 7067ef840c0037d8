"""Which of a real table's rare itemsets another table reproduces, and whether that is a leak."""

from kyiv_ooc.comparison.job import Sources, compare

__all__ = ["Sources", "compare"]
