"""Study files: what they may say, and how that is applied to a data file."""
