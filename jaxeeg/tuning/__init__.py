"""Losses, transforms, the optimiser and order selection. Pure JAX."""
