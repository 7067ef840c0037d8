"""Writing a table: `copy.py` copies a source of any format to any other, with some cells changed.

Text that is copied to text keeps its bytes (`verbatim.py`). Every other table is edited into a
scratch file (`editing.py`, `spool.py`), from which the writer of the target's format takes it.
"""
