"""Dormand and Prince's explicit pair of orders 5 and 4, as data. Its seventh stage is the end of the step."""

import numpy as np
from scipy.integrate import RK45

STAGES = np.block([[RK45.A, np.zeros((6, 2))], [RK45.B, 0]])  # (7, 7), strictly lower triangular
NODES = np.append(RK45.C, 1.0)
ERROR = np.array(RK45.E)
DENSE = np.array(RK45.P)  # (7, 4): the weight of each slope within a step, in powers 1 to 4 of the part done
