"""Tests of a point. Each is a pure function of the evidence, and calls no user code."""
