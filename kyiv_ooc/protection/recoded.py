"""What --recode and --hierarchy mean for the copy: its new cells, and the trees of its values."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.protection.checking import read_again
from kyiv_ooc.protection.columns import Columns
from kyiv_ooc.protection.values import Ancestors, ColumnValues, ValueTrees, covered_values
from kyiv_ooc.store.table_description import ROLES
from kyiv_ooc.system.budget import reading_shares, rereading_memory
from kyiv_ooc.system.files import private_folder
from kyiv_ooc.system.resources import Resources
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.table.recoding.hierarchy import TOP, Hierarchy, load_hierarchies
from kyiv_ooc.table.schema import Column
from kyiv_ooc.table.texts import ColumnText

_NO_ROLES: dict[str, Any] = dict.fromkeys(ROLES)


class Recoded:
    def __init__(
        self,
        source: Any,
        columns: Columns,
        searched: EncodedTable,
        resources: Resources,
        scratch: Path,
        observer: Observer,
    ) -> None:
        self._columns, self._searched = columns, searched
        options = columns.options

        def read(name: str, positions: list[int], options: ReadOptions) -> EncodedTable:
            folder = scratch / name
            private_folder(folder)
            options = replace(
                options, columns=columns.named(positions), exclude=(), bins=(), **_NO_ROLES
            )
            return EncodedTable(folder, read_again(source, options, resources, folder, observer))

        read_positions = [*columns.keys, *columns.side]
        memory = reading_shares(rereading_memory(resources.mem_budget)).largest_piece
        self._hierarchies = load_hierarchies(
            options.hierarchy, columns.names, read_positions, memory
        )
        self.table: EncodedTable | None = None
        """The columns with a --recode, without their missing cells."""
        if columns.recoded:
            files = {
                at: self._hierarchies[at].path for at in columns.recoded if at in self._hierarchies
            }
            flags = tuple(f"{columns.names[at]}={path}" for at, path in files.items())
            self.table = read(
                "recoded", columns.recoded, replace(options, missing="skip", hierarchy=flags)
            )
        self._covered: dict[int, np.ndarray] = {}
        if keys := [position for position in columns.recoded if position in columns.keys]:
            exact = read("exact", keys, replace(options, recode=(), hierarchy=()))
            self._covered = covered_values(searched, exact)

    def values(self, blank: str | None) -> ValueTrees:
        """`blank` is what --blank gave."""
        columns, known = self._columns, {}
        for place, position in enumerate(columns.keys):
            # An ancestor could not be banded again by whoever mines the copy with that --bin.
            hierarchy = None if position in columns.bins else self._hierarchies.get(position)
            ancestors = (
                _ancestors(hierarchy, columns.schema.columns[position]) if hierarchy else None
            )
            known[place] = ColumnValues(ancestors, self._covered.get(place))
        blanks_count = columns.options.missing == "value" and bool(columns.keys)
        return ValueTrees(self._searched, known, (blank or "") if blanks_count else None)


def _ancestors(hierarchy: Hierarchy, column: Column) -> Ancestors:
    """A hierarchy may list a labelled value by its label or by its code."""
    codes = ColumnText(column).code_of_shown

    def ancestors(name: str) -> tuple[str, ...]:
        listed = name if hierarchy.level_of(name) is not None else codes.get(name, name)
        return tuple(each for each in hierarchy.ancestors(listed) if each != TOP)

    return ancestors
