"""Time bases, timestamps, sampling rates and gaps."""
