"""A copy of a table in which the search finds nothing. job.py has the steps in order."""
