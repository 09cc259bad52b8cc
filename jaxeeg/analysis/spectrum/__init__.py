"""The time-varying spectrum of a recording."""
