"""Closed forms and bounds, in NumPy and SciPy at double precision."""
