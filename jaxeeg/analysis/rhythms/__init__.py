"""The oscillators in each channel, separated from its aperiodic (1/f) component."""
