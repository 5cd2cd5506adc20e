"""Rare, bad fades with their probabilities, for the rate of a link's failures or of an outage.

1. `probes` turns white numbers into channel matrices, at a few points in time and frequency.
2. A score says how bad those are. `thresholds` has the scores for a link.
3. `pool` finds ever worse fades by subset simulation.
4. `rounds` sums the weights of the fades that failed, and gives their confidence interval.
"""
