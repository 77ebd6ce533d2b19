"""OpenMDAO models, driven by its `ScipyOptimizeDriver` with our methods in place of scipy's."""
