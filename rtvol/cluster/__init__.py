"""Running on many machines. Only `rtvol.cli.cluster` touches Ray."""
