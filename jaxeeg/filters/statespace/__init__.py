"""Any linear-Gaussian model: its matrices, and the ways to filter and smooth it."""
