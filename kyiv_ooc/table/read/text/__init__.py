"""Delimited text and transactions."""
