"""Benchmarks and examples for sktorch. Run ``python -m experiments --help``."""
