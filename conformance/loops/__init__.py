"""Sequences of nearby problems, as controllers and rolling plans solve them."""
