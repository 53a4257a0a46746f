"""Data, parameters, optimisation and results. It knows no model family."""
