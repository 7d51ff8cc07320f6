"""Whether a flag survives other analyses, and how well the risk model fits."""
