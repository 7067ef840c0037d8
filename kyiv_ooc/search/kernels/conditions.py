"""Testing a group of rows against the conditions that count persons or sensitive values.

Each such condition has a column of codes. A row carries one code for each of those columns, side
by side, and the code of a missing cell is never counted as a value.
"""

from collections.abc import Sequence

import numpy as np

from kyiv_ooc.jit import inlined
from kyiv_ooc.jit.struct import Changing, Int32s, Struct
from kyiv_ooc.system.memory import untouched
from kyiv_ooc.table.encoded import Condition

MISSING = 0


class Conditions(Struct):
    """What a frequent itemset must meet, and one thread's room for testing a group of rows."""

    count: int
    columns: int  # the last so many conditions have a column; any other counts rows
    least: Int32s  # by column: how many different codes it must show
    # The group that is being tested.
    unmet: Changing  # how many columns still show too few codes
    known: Int32s  # by column: how many codes it has shown
    seen: Int32s  # by column: those codes, in `stride` places
    stride: int


def new_conditions(conditions: Sequence[Condition], table_rows: int) -> Conditions:
    least = [min(each.least, table_rows + 1) for each in conditions if each.column]
    stride = max(least, default=0)
    return Conditions(
        count=len(conditions),
        columns=len(least),
        least=np.array(least, np.int32),
        known=np.zeros(len(least), np.int32),
        seen=untouched(len(least) * stride, np.int32),
        stride=stride,
    )


@inlined
def add_code(seen: Int32s, at: int, count: int, code: int) -> int:
    """Add a code to the set of `count` codes that starts at `at`. Returns the set's new size."""
    for place in range(at, at + count):
        if seen[place] == code:
            return count
    seen[at + count] = code
    return count + (code != MISSING)


@inlined
def start_group(conditions: Conditions) -> None:
    conditions.unmet = conditions.columns
    for column in range(conditions.columns):
        conditions.known[column] = 0


@inlined
def add_row(conditions: Conditions, codes: Int32s, row: int) -> bool:
    """Add a row to the group, and say whether every column now shows enough different codes."""
    known, least = conditions.known, conditions.least
    for column in range(conditions.columns):
        if known[column] < least[column]:
            at, code = column * conditions.stride, codes[row * conditions.columns + column]
            known[column] = add_code(conditions.seen, at, known[column], code)
            conditions.unmet -= known[column] == least[column]
    return conditions.unmet == 0
