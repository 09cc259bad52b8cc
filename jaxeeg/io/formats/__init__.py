"""One module per file format, and their shared helpers. `table` lists the formats."""
