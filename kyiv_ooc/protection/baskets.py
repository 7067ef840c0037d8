"""Copying a transactions file without some of its tokens."""

import contextlib
from typing import BinaryIO

import numpy as np
import pyarrow.compute as pc

from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.protection.blanks import Blanks, cell_numbers
from kyiv_ooc.table.cells import Workspace, bounds_of
from kyiv_ooc.table.encoded import EncodedTable, string_array
from kyiv_ooc.table.encoding.dictionary import gathered
from kyiv_ooc.table.read.streams import Input
from kyiv_ooc.table.read.text.records import Records, read_records
from kyiv_ooc.table.write.text import begin_copy


def write_baskets(
    path: str,
    options: ReadOptions,
    table: EncodedTable,
    blanks: Blanks,
    out: BinaryIO,
    workspace: Workspace,
) -> np.ndarray:
    """Each token goes with one separator, and every other byte stays.

    Returns the rows that became empty lines, which a reader no longer counts.
    """
    dialect = table.description["source"]
    quoting = dialect["delimiter"] is not None
    lost = [np.empty(0, np.int64)]
    with contextlib.ExitStack() as stack:
        text = begin_copy(Input(path, workspace, stack), options, dialect, out)
        last_row = -1 - dialect["header"]
        for raw in read_records(text, dialect["delimiter"]):
            cleaned = raw._replace(starts=raw.starts.copy(), ends=raw.ends.copy())
            rows = last_row + np.cumsum(cleaned.clean(quoting))
            last_row = int(rows[-1])
            owners = np.repeat(np.arange(len(rows)), np.diff(raw.offsets))
            removed = _blanked(cleaned, rows[owners], table, *blanks.take(last_row + 1))
            left = bounds_of((cleaned.ends > cleaned.starts) & ~removed)
            emptied = np.diff(left[raw.offsets]) == 0
            emptied &= np.diff(bounds_of(removed)[raw.offsets]) > 0
            content = np.frombuffer(text.pending[: raw.size], np.uint8)
            content = _without(content, raw, owners, removed, emptied & quoting)
            out.write(text.restore(content.tobytes()))
            if not quoting:
                lost.append(rows[emptied])
    return np.concatenate(lost)


def _blanked(
    tokens: Records,
    token_rows: np.ndarray,
    table: EncodedTable,
    rows: np.ndarray,
    items: np.ndarray,
) -> np.ndarray:
    """Which tokens spell one of these items in its row. A row may repeat a token."""
    if not len(items):
        return np.zeros(len(token_rows), np.bool_)
    distinct, places = np.unique(items, return_inverse=True)
    letters = gathered(tokens.text, tokens.starts, tokens.ends)
    spelled = string_array(bounds_of(tokens.ends - tokens.starts), letters)
    matches = pc.index_in(spelled, value_set=table.take_values(distinct))
    validity, indices = matches.buffers()
    blanked = np.ones(len(matches), np.bool_)
    if matches.null_count:
        bits = np.frombuffer(validity, np.uint8)
        blanked = np.unpackbits(bits, count=len(matches), bitorder="little").view(np.bool_)
    known = np.frombuffer(indices, np.int32, len(matches))[blanked]
    cells = cell_numbers(token_rows[blanked], known)
    blanked[blanked.copy()] = np.isin(cells, cell_numbers(rows, places))
    return blanked


def _without(
    content: np.ndarray, raw: Records, owners: np.ndarray, removed: np.ndarray, marked: np.ndarray
) -> np.ndarray:
    """The records without the removed tokens. `marked` records start with "", to stay rows."""
    kept = bounds_of(~removed)
    follows = (kept[:-1] > kept[raw.offsets[owners]])[removed]
    precedes = (np.arange(1, len(owners) + 1) < raw.offsets[owners + 1])[removed]
    edges = np.zeros(len(content) + 1, np.int8)
    edges[raw.starts[removed] - follows] += 1
    edges[raw.ends[removed] + (precedes & ~follows)] -= 1
    stays = np.cumsum(edges[:-1], dtype=np.int8) == 0
    content = content[stays]
    if marked.any():
        places = bounds_of(stays, np.int64)[raw.starts[raw.offsets[:-1][marked]]]
        content = np.insert(content, np.repeat(places, 2), ord('"'))
    return content
