"""Synthetic cohorts and simulation studies."""
