"""Readers for recordings, events and hypnograms, and the TSV format of result tables."""
