"""Risk by row, column and value."""
