"""Pools of ever worse fades, each with its probability.

`fades` is a channel as a pool knows it, and `probes` makes that of a channel's links. `pool` finds
the bad ones, and `strata` keeps it from losing a member of an ensemble. `rare` keeps a pool, and
draws from it for training.
"""
