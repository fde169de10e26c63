"""Nonlinear mixed-effects models: the marginal likelihood of runs whose parameters differ at random."""
