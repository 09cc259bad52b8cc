"""The aperiodic component of the spectrum, and its peaks, over time."""
