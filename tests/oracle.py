"""The definition of a minimal infrequent itemset, by brute force. Shares no code with the miner."""

from collections import defaultdict
from itertools import combinations


def table_baskets(names, rows, missing=(None, "")):
    """Each row as its (column, value) items, without the missing cells."""
    return [
        [(name, cell) for name, cell in zip(names, row, strict=True) if cell not in missing]
        for row in rows
    ]


def shown(cells, rows):
    """How many different values these rows have in a column. A missing cell is no further one."""
    return max(1, len({cells[row - 1] for row in rows} - {None, ""}))


def failed(rows, tau, persons=None, sensitive=(), l=None):
    """For the condition of `tau`, and then for each sensitive column, whether the rows fail it."""
    few = (shown(persons, rows) if persons else len(rows)) <= tau
    return [few, *(shown(cells, rows) < (l or tau + 1) for cells in sensitive)]


def minimal_infrequent(baskets, kmax, tau, persons=None, sensitive=(), l=None):
    """Map each itemset (a frozenset of items) to the rows that hold it, numbered from 1.

    With `persons`, one for each basket, an itemset's support is the number of different ones. Each
    of `sensitive` is a column too, in which the itemset's rows must show `l` different values.
    """

    def is_rare(rows):
        return any(failed(rows, tau, persons, sensitive, l))

    holders = defaultdict(list)
    for number, basket in enumerate(baskets, 1):
        items = set(basket)
        for size in range(1, min(kmax, len(items)) + 1):
            for itemset in combinations(items, size):
                holders[frozenset(itemset)].append(number)
    rare = {itemset for itemset, rows in holders.items() if is_rare(rows)}
    return {
        itemset: rows
        for itemset, rows in holders.items()
        if itemset in rare and not any(itemset - {item} in rare for item in itemset)
    }
