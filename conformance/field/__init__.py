"""Small problems of the kinds that users report, with their right answers."""
