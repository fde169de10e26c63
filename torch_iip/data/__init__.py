"""Observations, and reading them from arrays and files."""
