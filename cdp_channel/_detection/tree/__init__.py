"""The exact tree search for square QAM and PAM, which Numba compiles."""
