"""Sionna classes: thin shells that add arguments, precision and seeding to the kernels."""
