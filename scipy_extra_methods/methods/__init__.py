"""One module or folder for each paper. A method yields iterates, and knows nothing of limits."""
