"""The two ways in which a call fails. Every message names the cause and a remedy."""


class InputError(ValueError):
    """The arguments or the data cannot be used as they are. The command line exits with status 2."""


class NumericalError(RuntimeError):
    """A computation on valid input failed. The command line exits with status 1."""
