"""Parameters, and what a model family provides."""
