"""Constrained optimisation algorithms as drop-in methods for `scipy.optimize.minimize`."""

from .interface.catalogue import sqp
from .status import Status

__all__ = ["Status", "sqp"]
__version__ = "0.1.0"
