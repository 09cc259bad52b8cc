"""Causal analysis of streaming samples."""
