"""To be deleted: `table.arrays.layout_of` does this."""

from typing import Any

from kyiv_ooc.results import lines
from kyiv_ooc.table.arrays import layout_of


class Strings:
    @staticmethod
    def from_arrow(strings: Any) -> lines.Strings:
        return lines.Strings(*layout_of(strings))
