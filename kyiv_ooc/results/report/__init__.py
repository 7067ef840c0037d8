"""Self-contained HTML pages that tell a table's owner how exposed it is, and why."""
