"""The frozen internal form of a problem, its points, and the context that a run measures in."""
