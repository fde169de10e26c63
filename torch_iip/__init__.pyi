from .errors import InputError as InputError
from .errors import NumericalError as NumericalError
