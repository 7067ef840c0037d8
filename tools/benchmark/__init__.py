"""The benchmark: whole-process times against reference programs, and against ourselves."""
