"""The exact tree search for square QAM and PAM, which Numba compiles.

A transmitted vector has one real coordinate for each PAM symbol, and two for each QAM symbol. In
units of the spacing between points, a coordinate is a whole number from 0 to `side - 1`. With white
noise of variance 1, the search minimises the metric

    ‖z - A x‖² + the cost of x under any priors.

It fixes one coordinate at each depth of a tree, and leaves a branch as soon as a lower bound on its
metric reaches the radius, which is the metric to beat. Every bound is rigorous, so the result is
exact. The steps, each with its derivation, are in these files:

- `least_squares` whitens the noise, and finds the best `x` among all real vectors.
- `ordering` chooses which coordinate is fixed at which depth.
- `multipliers` raises the bounds by the knowledge that coordinates lie from 0 to `side - 1`.
- `walk` walks one tree, depth first.
- `searches` finds the best vector with one walk, and the best rival of each bit with many.
- `kernel` does all that for a batch, and `host` shares a batch among threads.
"""
