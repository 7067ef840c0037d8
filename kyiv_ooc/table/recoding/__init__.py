"""Coarsening values, between reading and encoding."""
