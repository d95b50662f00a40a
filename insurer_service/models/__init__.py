"""Models: from a request, through the TTP, to a stored rating."""
