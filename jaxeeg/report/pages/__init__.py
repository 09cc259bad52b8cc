"""The report pages of each analysis, in a module named after the analysis's package."""
