"""Small problems of the kinds that users report, with their right answers."""

from . import cases, kinds, reported
from .registry import CASES

__all__ = ["CASES", "cases", "kinds", "reported"]
