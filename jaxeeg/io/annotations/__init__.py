"""Events and sleep stages, from a recording or from a separate file."""
