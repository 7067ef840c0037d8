"""Whether a column looks like a direct identifier, such as a name, an address or a customer number.

No search of the key columns can find these, so `protect` and the gate of `mine` name them.
"""

import contextlib
import re
from collections.abc import Sequence
from itertools import islice

from kyiv_ooc.errors import KyivError
from kyiv_ooc.formats.sources import Workspace, open_source
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.store.manifest import TableDescription
from kyiv_ooc.system.pipes import is_stream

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

    The first rows of text and of a workbook were judged while they were read, since a pipe cannot
    be read again. Those of other files are read here.
    """
    source, path = table.source, table.source_path
    searched = {*source.key_positions, *(column.position for column in table.side_columns)}
    left_out = {at: name for at, name in enumerate(source.columns) if at not in searched}
    likely = {*source.details.get("likely_identifiers", ())}
    likely.update(name for name in left_out.values() if looks_like_identifier(name, ()))
    if left_out and path and source.format not in ("csv", "excel") and not is_stream(path):
        from kyiv_ooc.table.texts import ColumnText

        with contextlib.suppress(KyivError), open_source(path, options, workspace) as reader:
            positions = [at for at, name in enumerate(reader.names) if left_out.get(at) == name]
            for block in islice(reader.blocks(positions), 1 if positions else 0):
                for at, values in zip(positions, block.columns, strict=True):
                    with contextlib.suppress(KyivError):  # a type without text, such as a list
                        texts = ColumnText(reader.schema.columns[at]).of(values[:JUDGED_CELLS])
                        if looks_like_identifier(left_out[at], texts.shown.to_pylist()):
                            likely.add(left_out[at])
    return [name for name in left_out.values() if name in likely]
