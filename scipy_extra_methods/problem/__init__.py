"""The internal form of a problem, and the only gateway to the user's code."""
