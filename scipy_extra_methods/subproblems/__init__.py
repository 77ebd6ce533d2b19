"""Quadratic programmes and geometry, as functions of arrays."""
