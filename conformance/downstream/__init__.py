"""Other packages' own tests, with our methods in the place of scipy's."""
