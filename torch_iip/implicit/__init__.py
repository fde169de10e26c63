"""Solving F(u, m) = 0, and differentiating the solution."""
