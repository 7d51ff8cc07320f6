"""Regression models, on plain arrays."""
