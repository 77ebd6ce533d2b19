"""Application models and convex QPs, timed beside IPOPT."""
