"""Whether a column looks like a direct identifier, such as a name, an address or a customer number.

No search of the key columns can find these, so `protect` and the gate of `mine` name them.
"""

import re
from collections.abc import Sequence
from itertools import islice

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
