"""Readers of Stata, SPSS and SAS files, on pyreadstat."""
