"""`mapping="paths"`: an ensemble with one member for each snapshot, which keeps its paths.

1. `split.py` chooses the snapshots that become members, and those that judge them.
2. `pursuit.py` finds the paths in frequency responses. Impulse responses list theirs.
3. `members.py` turns paths into an `Ensemble`.
4. `verdict.py` gives every path new phases, and compares the result with the judging snapshots.

`fit.py` runs these steps.
"""
