"""Formulas: their trees, their parser, their derivatives, and the tape that evaluates them in compiled code."""
