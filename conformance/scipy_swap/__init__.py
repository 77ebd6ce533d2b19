"""scipy's own installed tests, run with a method of ours swapped in."""
