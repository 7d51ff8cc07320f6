"""Speed, as ratios to peers in the same run: `make benchmark`. Nothing here is a test."""
