"""Whether a column looks like a direct identifier, such as a name, an address or a customer number.

No search of the key columns can find these, so `protect` and the gate of `mine` name them.
"""

import contextlib
import os
import re
from collections.abc import Mapping, Sequence
from itertools import islice

from kyiv_ooc.errors import KyivError
from kyiv_ooc.formats.reader import TextReader, Workspace
from kyiv_ooc.formats.sources import open_source
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.store.table_description import TableDescription
from kyiv_ooc.system.pipes import is_stream
from kyiv_ooc.table.cells import strings_of

_NAME = re.compile(
    r"\b((first|last|full|given|family|user|sur|fore|nick)?name|e?mail|(tele)?phone|mobile|tel"
    r"|addr(ess)?|street|ssn|passport|iban|ip|(uu|gu|hh|p|user|person|patient)?id|identifier)s?\b"
)
_CONTACT = re.compile(r"[^@\s]+@[^@\s]+\.\w+|\+\d[\d ()-]{7,}")
_NUMBER_OR_TIME = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}([T ].*)?")
_NEARLY_ALL, _FEW_CELLS = 0.9, 10
JUDGED_CELLS = 64


def looks_like_identifier(name: str, cells: Sequence[str | None], serial: bool = False) -> bool:
    """Judge a column by its name and by some of its cells.

    It is an identifier if the cells are e-mail addresses or telephone numbers, or if nearly all of
    them differ. Numbers and dates that differ may be measurements, so they count only if the caller
    has seen that they are `serial`: whole numbers that differ throughout the table.
    """
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[_\d]", " ", name).lower()
    texts = [cell[:200] for cell in islice(filter(None, cells), JUDGED_CELLS)]

    def mostly(form: re.Pattern[str]) -> bool:
        return 2 * sum(bool(form.fullmatch(text)) for text in texts) > len(texts)

    differ = len(set(texts)) >= _NEARLY_ALL * max(len(texts), _FEW_CELLS)
    by_cells = mostly(_CONTACT) or (differ and not mostly(_NUMBER_OR_TIME))
    return serial or by_cells or bool(_NAME.search(words))


def left_out_identifiers(
    table: TableDescription, options: ReadOptions, workspace: Workspace
) -> list[str]:
    """The columns of a mined input that were not searched, and look like identifiers.

    The first rows of a file are read again. Those of a pipe were judged while it was read, and an
    input that is gone is judged by its names.
    """
    source, path = table.source, table.source_path
    searched = {*source.key_positions, *(column.position for column in table.side_columns)}
    left_out = [at for at in range(len(source.columns)) if at not in searched]
    cells: Mapping[int, Sequence[str | None]] = {}
    if left_out and path and os.path.exists(path) and not is_stream(path):
        with contextlib.suppress(KyivError, StopIteration):
            cells = _first_cells(path, source.columns, left_out, options, workspace)
    seen = source.details.get("likely_identifiers", ())
    names = {at: source.columns[at] for at in left_out}
    return [
        n for at, n in names.items() if n in seen or looks_like_identifier(n, cells.get(at, ()))
    ]


def _first_cells(
    path: str, names: list[str], positions: list[int], options: ReadOptions, workspace: Workspace
) -> dict[int, list[str | None]]:
    cells: dict[int, list[str | None]] = {}
    with open_source(path, options, workspace) as reader:
        if reader.names != names:  # the file has been replaced
            return cells
        if isinstance(reader, TextReader):  # this spares importing Arrow
            text, starts, ends, *_ = next(reader.cells(positions))
            some = slice(JUDGED_CELLS * len(positions))
            texts = strings_of(text, starts[some], ends[some])
            return {at: [*texts[place :: len(positions)]] for place, at in enumerate(positions)}
        from kyiv_ooc.table.texts import ColumnText

        for at, values in zip(positions, next(reader.blocks(positions)).columns, strict=True):
            with contextlib.suppress(KyivError):  # a type that has no text, such as a list
                spelling = ColumnText(reader.schema.columns[at])
                cells[at] = spelling.of(values[:JUDGED_CELLS]).shown.to_pylist()
    return cells
