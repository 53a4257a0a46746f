"""Linear stochastic state-space models."""
