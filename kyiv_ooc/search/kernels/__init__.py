"""The compiled part of the search. `walk.advance` is the entry point; `state` names its data.

Items are numbered backwards along the search order, so in the paper's ascending order item 0 is
the most frequent. A prefix starts with its highest number, its *root*, and is extended by lower
ones. Sets of items are sorted lists of *entries*, each a block of 32 numbers with a mask of those
present. The children of one prefix that lie in one block, *siblings*, are extended together.

Rows that have become equal are merged once they are frequent together, since nothing that they
hold can be rare. A row's *tag* tells which kind it is: a merged row has minus the number of rows
that it stands for, and a single row has a number that identifies it.
"""
