"""Immutable, validated descriptions of channels. NumPy and SciPy only."""
