"""The tuning constants of the linear solvers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LinearSolveOptions:
    """None of them is compiled into a kernel."""

    # From about this block size on, LAPACK's factorisation outweighs a Python loop over the blocks.
    max_compiled_block: int = 48
    # An equilibrated matrix of size n is singular if a pivot is below this many times sqrt(n) roundings.
    singular_pivot: float = 4.0
    # After this many outer iterations of GCROT, a better preconditioner is the only cure.
    max_restarts: int = 300
    # The power iteration approaches the norm from below, so its estimate is raised by the margin. Landweber's iteration
    # still converges with a norm that is 29% too low, so a few dozen iterations are enough.
    power_iterations: int = 30
    norm_margin: float = 1.1


LINEAR = LinearSolveOptions()
