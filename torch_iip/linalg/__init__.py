"""Block-banded operators and their solves."""
