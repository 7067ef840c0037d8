"""A copy of a table, with few cells blanked or coarsened, in which the search finds nothing.

job.py has the steps in order.
"""
