"""Formulas: their trees, their parser, the tape, and the compiled solver that runs it."""
