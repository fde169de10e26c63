from .errors import InputError as InputError
from .errors import NumericalError as NumericalError
from .models.basis import Basis as Basis
from .models.dynamics import BasisDynamics as BasisDynamics
