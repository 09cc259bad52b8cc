"""One filter a file, each reading like its equations."""
