"""Recorded ticks in any known layout. `reader.Reader` is the way in."""
