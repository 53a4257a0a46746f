"""The objective, the solvers and their driver. None knows of models."""
