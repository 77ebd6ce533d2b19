"""Constrained optimisation algorithms as drop-in methods for `scipy.optimize.minimize`."""

from .interface.catalogue import filter_frames, pattern_search, sqp
from .status import Status

__all__ = ["Status", "filter_frames", "pattern_search", "sqp"]
__version__ = "0.1.0"
