"""Spreadsheets: one parser for each format (`book.py` is their contract), and one reader."""
