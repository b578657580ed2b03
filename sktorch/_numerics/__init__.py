"""Statistics on plain arrays, with no knowledge of the sampler."""
