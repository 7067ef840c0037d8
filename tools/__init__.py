"""Benchmarks and long checks. Run each from the repository's root as `python -m tools.NAME`."""
