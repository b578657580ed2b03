"""Calling the model: here, on workers, or as an external program."""
