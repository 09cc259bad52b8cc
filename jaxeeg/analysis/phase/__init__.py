"""The phase of a band, smoothed or causal."""
