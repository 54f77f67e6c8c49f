"""`track`: a path through noisy position fixes."""
