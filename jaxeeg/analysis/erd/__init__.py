"""Event-related changes in band power."""
