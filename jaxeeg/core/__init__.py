"""What a filter is, and the one driver that scans, maps and compiles it."""
