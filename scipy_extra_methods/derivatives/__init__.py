"""First and second derivatives: given, traced or differenced, and the check of given ones."""
