"""Recorded ticks in any known layout. `reader.read` is the way in."""
