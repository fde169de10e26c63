"""Dormand and Prince's explicit pair of orders 5 and 4, as data. Its seventh stage is the end of the step.

The coefficients are SciPy's.

References:
    Dormand and Prince (1980), A family of embedded Runge-Kutta formulae, J. Comput. Appl. Math. 6.
    Shampine (1986), Some practical Runge-Kutta formulas, Math. Comp. 46, for the dense output.
"""

import numpy as np
from scipy.integrate import RK45

STAGES = np.block([[RK45.A, np.zeros((6, 2))], [RK45.B, 0]])  # (7, 7), strictly lower triangular
NODES = np.append(RK45.C, 1.0)
ERROR = np.array(RK45.E)
DENSE = np.array(RK45.P)  # (7, 4): the weight of each stage, in powers 1 to 4 of the fraction of the step
