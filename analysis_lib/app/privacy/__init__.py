"""Hiding small counts on the way out, as data-use agreements require."""
