"""One typed, frozen description of a job, checked once. Flags, TOML and Python all make it."""
