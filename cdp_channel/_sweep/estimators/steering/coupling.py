"""Whether the examples of a batch touch each other, as when the noise follows their mean power.

Steering fills a batch with bad fades. If an example's errors depend on the fades beside it, they
are then not those that it has among ordinary ones, and no weight makes up for that.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import stats

from ...._array import Array
from ..link import Errors, Link, agree, send_all

COUPLED = (
    "the errors of an example depend on the fades of the others in its batch, as when the noise "
    "is set from the measured power"
)

_EXAMPLES = 64  # That are sent again.
_NUM_PAIRS = 6  # Of runs, for a link that does not repeat.
_FALSE_ALARM = 1e-3


def examples_to_check(link: Link) -> int:
    return math.ceil(_EXAMPLES / link.batch_size) * link.batch_size


def are_coupled(
    link: Link,
    snr_db: float,
    seeds: list[int],
    white: Array,
    errors: Errors,
    others: Array,
    rng: np.random.Generator,
) -> bool:
    """The link has made those `errors` on `white`. Half of them are replaced by `others`."""
    if link.batch_size == 1:
        return False
    places = np.tile(np.arange(link.batch_size), (len(seeds), 1))
    is_kept = (rng.permuted(places, axis=1) < link.batch_size // 2).ravel()
    mixed = np.where(is_kept, white.T, others.T).T

    def kept_errors(fades: Array) -> Array:
        return send_all(link, snr_db, seeds, fades).bits[is_kept]

    if agree(errors.bits[is_kept], kept_errors(mixed)):
        return False
    if agree(errors.bits[is_kept], kept_errors(white)):
        return True
    # The link has random numbers of its own. Its changes must then go both ways alike.
    changes = np.concatenate([kept_errors(mixed) - kept_errors(white) for _ in range(_NUM_PAIRS)])
    num_changed = np.count_nonzero(changes)
    test = stats.binomtest(np.count_nonzero(changes > 0), max(num_changed, 1))
    return bool(test.pvalue < _FALSE_ALARM)
