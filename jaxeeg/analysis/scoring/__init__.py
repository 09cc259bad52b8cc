"""Scoring of detected events against reference annotations."""
