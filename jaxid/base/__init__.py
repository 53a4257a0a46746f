"""Errors, limits, stored names, tables and progress bars."""
