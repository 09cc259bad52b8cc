"""Classification of the dominant wave over time."""
