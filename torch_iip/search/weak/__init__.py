"""The search for a partial differential equation, in the weak form: the equation is held against test functions."""
