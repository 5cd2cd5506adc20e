"""Low error rates of maximum-likelihood detection, by importance sampling.

The bit error rate is a sum over the vectors `x'` that the detector may return in place of the sent
`x`. Each draw aims at one such error, makes it likely, and is weighted by how much rarer it truly
is. The steps of a draw, each in its own file:

1. `members.py` chooses the member of an ensemble, and prefers those with high error rates.
2. `wrong_vectors.py` chooses `x'`, and prefers those that the channel hardly tells from `x`. It
   draws them level by level in `ladder.py`, or from the closest ones in `shortlist.py`.
3. `phases.py` chooses the phases of the rays, and prefers those that cancel `H (x' - x)`.
4. `tilting.py` draws scatter that does the same, and noise that reaches past the midpoint.
5. `sampler.py` runs the real detector, and counts the weight if that returns `x'`.

`pilot.py` tunes these choices on draws of its own. `weights.py` adds up and checks the weights.

The axes are n draws, M members, J rays, and T temperatures.
"""
