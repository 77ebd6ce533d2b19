"""Tests of a point. Each is a pure function of what is known, and calls no user code."""
