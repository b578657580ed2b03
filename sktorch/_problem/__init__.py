"""What the user states: prior, data, noise and model."""
