"""`sweep_link`: the block error rate of a user's own link, which stays a black box.

1. `run` checks the `settings`, and makes a `curve` for each link and channel.
2. A `runner` turns that pair into the `Link` of the estimators. `calling` passes the link its
   arguments, and `outputs` counts the errors in what it returns.
3. Each SNR is a `point`, which is steered or left to `counting`.
4. `targets` finds the SNRs to run, where the user named a rate.
5. `fingerprint` tells whether a checkpoint was filled by the same link.
"""
