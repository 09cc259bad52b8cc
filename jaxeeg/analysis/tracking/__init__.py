"""Tracking of a hand's position from noisy markers and a movement cue."""
