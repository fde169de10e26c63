"""Implicit inverse problems: from noisy samples of u and a constraint F(u, m) = 0 to a sparse m."""

import sys

import lazy_loader

from .collector import collector_paused
from .moved import MovedModules

sys.meta_path.append(MovedModules())

# The public names are listed in __init__.pyi and load on first use, so `--help` need not import torch.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = collector_paused()(_load)
