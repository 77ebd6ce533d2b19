"""The shared check that grants success, and tells the kinds of failure apart."""
