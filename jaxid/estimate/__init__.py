"""Estimators for any model, their uncertainty, and the fit that they return."""
