"""The itemsets of a run, as files and as Python objects."""
