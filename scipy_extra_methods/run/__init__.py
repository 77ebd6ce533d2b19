"""The driver, the state of a run, and the controller that reviews it."""
