"""scipy's side: the method object, its arguments, the driver and the result."""
