"""Monte Carlo: many trials over cores, devices and clusters, with checkpoints."""
