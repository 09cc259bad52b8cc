"""Comparison of predictors on a recording."""
