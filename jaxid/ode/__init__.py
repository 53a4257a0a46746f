"""Ordinary differential equations, solved with error control."""
