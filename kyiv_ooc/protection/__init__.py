"""A copy of a table, with few cells blanked, in which the search finds nothing."""

from kyiv_ooc.protection.rounds import protect

__all__ = ["protect"]
