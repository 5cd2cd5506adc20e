"""Measured arrays in NumPy, MATLAB and HDF5 files."""
