"""The driver, the state of a run, and the table from diagnosis to action."""
