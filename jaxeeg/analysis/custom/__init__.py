"""A detector of any rhythm, trained on annotated events."""
