"""Comparisons with scipy's solvers: quick tests, and long scoring runs on CUTEst."""
