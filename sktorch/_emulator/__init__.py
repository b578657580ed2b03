"""A learned stand-in for the model, and sampling on it."""
