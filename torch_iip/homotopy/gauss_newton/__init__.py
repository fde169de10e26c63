"""The Gauss-Newton method: a second homotopy, on the tightness of the constraint."""
