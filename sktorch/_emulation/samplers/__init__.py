"""The two ways to sample an emulated posterior: by HMC, and by Gaussian conditioning."""
