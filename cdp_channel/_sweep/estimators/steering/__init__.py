"""The low rate of a link's failures, from bad fades that are chosen on purpose.

A channel is known here only as `Fades`: white numbers, and a function from those to matrices.

What makes a fade bad is learned from the link:

1. `features` are numbers in decibels, each of a part of the channel from `parts`. `streams` has the
   rates behind most of them.
2. `causes` are steps in a few features. The link fails if any of them strikes.
3. `learning` finds the causes that explain some examples. The `search` for each tries a feature's
   `variants` in a `contest`, and fits `directions` such as a fixed beam.
4. `tuning` climbs from the waterfall to the SNR that is wanted, and learns again at each stage.
   `hidden` looks for causes that no example has shown, with the fades of `erasure`, `ladders` and
   `beams`. `nulls` sharpens a deep one, and `unforeseen` looks for failures that remain. `coupling`
   and `singular` check that the link may be steered at all.

The rate is then estimated from draws that the tuning has not seen:

5. In each of the `rounds`, every cause fills a pool of ever worse fades, as `_pools` describes, and
   `choice` takes the fades for the link.
6. `estimate` says how many rounds a point takes and whether to trust them, and `wording` what its
   causes are called.
"""
