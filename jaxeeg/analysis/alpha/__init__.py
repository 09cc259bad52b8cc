"""Detection of alpha episodes."""
