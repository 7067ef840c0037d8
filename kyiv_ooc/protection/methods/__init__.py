"""The ways to choose which cells to change. docs/protect.md says which is used when."""
