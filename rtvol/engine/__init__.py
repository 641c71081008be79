"""Ticks in, updates out: synchronous, with no I/O and no wall clock."""
