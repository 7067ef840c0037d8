"""The compiled part of the search. `walk.advance` is the entry point, and `state` names its data.

Items are numbered backwards along the search order, so in the paper's ascending order item 0 is
the most frequent. A prefix starts with its highest number, its *root*, and is extended by lower
ones. A set of items is a sorted list of *entries*, each of which names a *block* of 32 consecutive
items and has a mask of those present. Up to 32 children of one prefix, *siblings*, are extended
together, and a sibling's place among them is its *lane*.

Rows that have become equal are merged once they are frequent together, since no itemset that they
hold can be rare. A row's *tag* tells which kind it is. The tag of a merged row is minus the number
of rows that it stands for, and that of a single row is a number that identifies it.
"""
