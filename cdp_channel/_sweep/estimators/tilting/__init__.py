"""Low error rates of maximum-likelihood detection, by importance sampling.

The bit error rate is a sum over the vectors `x'` that the detector may return in place of the sent
`x`. Each draw makes one such error likely, and is weighted by how much rarer it truly is:

1. `sampler.py` chooses the member of an ensemble, and prefers those with high error rates.
2. `error_vectors.py` chooses `x'`, and prefers those that the channel hardly tells from `x`.
3. `tilts.py` draws rays and scatter that cancel `H (x' - x)`, and noise past the midpoint.
4. `sampler.py` runs the real detector, and counts the weight if that returns `x'`.

Together these choices are the proposal distribution. `tuning.py` tunes it on draws of its own,
after `search.py` has looked for the dominant errors. `statistics/weights.py` adds up and checks the
weights, and `lower_bound.py` checks the rate from outside.

The axes are n draws, M members, J rays, and T components of a mixture.
"""
