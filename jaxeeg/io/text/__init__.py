"""One reader for delimited text from any source."""
