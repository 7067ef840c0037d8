"""The definition of a minimal infrequent itemset, by brute force. Shares no code with the miner."""

from collections import defaultdict
from itertools import combinations


def table_baskets(names, rows, missing=(None, "")):
    """Each row as its (column, value) items, without the missing cells."""
    return [
        [(name, cell) for name, cell in zip(names, row, strict=True) if cell not in missing]
        for row in rows
    ]


def minimal_infrequent(baskets, kmax, tau, persons=None):
    """Map each itemset (a frozenset of items) to the rows that hold it, numbered from 1.

    With `persons`, one for each basket, an itemset's support is the number of different ones.
    """

    def support(rows):
        return len({persons[row - 1] for row in rows}) if persons else len(rows)

    holders = defaultdict(list)
    for number, basket in enumerate(baskets, 1):
        items = set(basket)
        for size in range(1, min(kmax, len(items)) + 1):
            for itemset in combinations(items, size):
                holders[frozenset(itemset)].append(number)
    return {
        itemset: rows
        for itemset, rows in holders.items()
        if support(rows) <= tau
        and (len(itemset) == 1 or all(support(holders[itemset - {item}]) > tau for item in itemset))
    }
