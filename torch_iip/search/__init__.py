"""Model selection: which terms belong in the equations.

From the outside in, `method.py` runs one search for each class of model (`model_classes.py`). `continuation.py` tries
each noise model and library, and `tightening.py` lowers the process noise. At each level `moves.py` runs a beam search,
whose moves come from a tabu search (`tabu_search.py`) on a quadratic surrogate (`surrogate.py`). `score.py` says which
of two models is better, and `options.py` holds the tuning constants. `weak/` does the same job for fields.
"""
