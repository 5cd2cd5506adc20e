"""The block error rate of a user's own link, which stays a black box.

1. `run` checks the `settings`, and makes a `Curve` for each link and channel.
2. A `curve` plans its work in stages. Each SNR is a `point`, which is counted or steered.
3. `pieces` are that work. They call the link through its `runner`, on whichever worker they run.
4. To steer, a `pilot` first finds the score of a fade that best predicts failures. Each round then
   fills a pool from `../fades`, and `choice` takes the fades from it that the link is sent over.
5. `targets` finds the SNRs to run, where the user named a rate.
6. `columns` and `table` say what the result holds, and how it is printed.
"""
