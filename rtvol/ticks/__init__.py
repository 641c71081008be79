"""The tick: in columns, as stamps, in messages and in recordings."""
