"""The regularisation path: the outer loop, penalties, the paper's method, and resuming."""
