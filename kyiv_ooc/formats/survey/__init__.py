"""Readers of Stata, SPSS and SAS files.

pyreadstat reads the descriptions of the columns, and the rows of `.sav` and `.sas7bdat`. The other
formats' rows are read here, since it would merge cells that they store apart.
"""
