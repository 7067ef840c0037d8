"""From the rows at risk to the persons at risk."""

import numpy as np

from kyiv_ooc.table.encoded import EncodedTable

_ROWS_AT_ONCE = 1 << 20


def persons_at_risk(table: EncodedTable, exposure: np.ndarray) -> list[int]:
    """The number of persons by the size of the smallest itemset in any of their rows, from 1."""
    assert table.counted is not None
    negated = np.zeros(table.counted.largest_code + 1, np.uint8)  # so that 0 is the least byte
    for at in range(0, table.rows, _ROWS_AT_ONCE):
        sizes = exposure[at : at + _ROWS_AT_ONCE]
        np.maximum.at(negated, table.counted.read(at, at + len(sizes)), -sizes)
    by_size = np.zeros(256, np.int64)
    for at in range(0, len(negated), _ROWS_AT_ONCE):
        by_size += np.bincount(-negated[at : at + _ROWS_AT_ONCE], minlength=256)
    return np.trim_zeros(by_size[1:], "b").tolist()
