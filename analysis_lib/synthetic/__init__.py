"""Synthetic patients and registries, for examples, teaching and validation."""
