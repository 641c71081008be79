"""The Python interface. Its names are public only as names of `rtvol`."""
