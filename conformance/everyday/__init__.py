"""Small problems in the idioms of public scripts."""
