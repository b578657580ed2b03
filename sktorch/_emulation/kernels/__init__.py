"""Markov kernels for the emulated posterior, which has gradients and costs no calls."""
