"""A folder for each method. A method yields iterates, and changes nothing but its own state."""
