"""Channel names, positions, units and passbands."""
