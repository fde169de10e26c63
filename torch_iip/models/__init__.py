"""What the right-hand side is: bases, dynamics and the equation language."""
