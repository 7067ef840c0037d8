"""Copies a source with some cells changed, as `protect` does."""

import numpy as np
import pyarrow as pa

from kyiv_ooc.formats.copy import copy_table, target_for, write_copy
from kyiv_ooc.formats.edits import Changed, Edits
from kyiv_ooc.formats.sources import Workspace
from kyiv_ooc.options.reading import ReadOptions


def edits_of(cells=(), **others):
    """`cells` are (row, column, new text), where None is a blank."""

    def changes(start, stop):
        found = {}
        for column in {cell[1] for cell in cells}:
            inside = sorted((c for c in cells if c[1] == column and start <= c[0] < stop), key=_row)
            texts = pa.array([cell[2] for cell in inside], pa.string())
            found[column] = Changed(np.array([cell[0] for cell in inside], np.int64), texts)
        return found

    return Edits(changes, **others)


def copied(source, path, cells=(), options=None, memory=300 << 20, **others):
    workspace = Workspace(path.parent, memory, lambda: None)
    edits = edits_of(cells, **others)
    return write_copy(
        source, ReadOptions(**options or {}), edits, target_for(path), path, workspace
    )


def copied_table(source, folder, cells=(), **others):
    workspace = Workspace(folder, 300 << 20, lambda: None)
    return copy_table(source, ReadOptions(), edits_of(cells, **others), workspace)[0]


def _row(cell):
    return cell[0]
