"""Checked, coded patients, with their outcome, design and benchmark."""
