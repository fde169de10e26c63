"""Linear operators of several structures, their solvers, and the compilation of CPU kernels."""
