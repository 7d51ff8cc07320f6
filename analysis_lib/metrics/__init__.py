"""Center metrics, their tests, and comparisons between them."""
