"""Simulation studies of false flags and power, and reruns of published ones."""
