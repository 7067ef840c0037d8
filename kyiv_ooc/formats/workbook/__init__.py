"""Spreadsheets: a parser for each format, one reader for them all, and a writer of .xlsx."""
