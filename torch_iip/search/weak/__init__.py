"""The Gauss-Newton method for fields, with the constraint held against a few test functions."""
