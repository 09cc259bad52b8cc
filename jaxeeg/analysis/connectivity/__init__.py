"""Directed connections between channels, from a time-varying vector autoregression."""
