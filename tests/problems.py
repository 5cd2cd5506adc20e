"""Detection problems, and their max-log LLRs by brute force."""

import numpy as np
import reference
from reference import all_distances, gaussian

SOFT = {"output": "llr", "method": "maxlog"}


def link(points, count, rows, streams, snr_db, r=0.0, seed=0):
    """`y`, `h`, the noise variance and the sent indices. `r` = 1 is a channel of rank one."""
    rng, no = np.random.default_rng(seed), streams / 10 ** (snr_db / 10)
    if r == 1:
        h = gaussian(rng, count, rows, 1) @ gaussian(rng, count, 1, streams)
    else:
        h = reference.correlated(
            rng, count, *(reference.exponential(r, n) for n in (rows, streams))
        )
    sent = rng.integers(len(points), size=(count, streams))
    return (
        (h @ points[sent][..., None])[..., 0] + np.sqrt(no) * gaussian(rng, count, rows),
        h,
        no,
        sent,
    )


def brute_force(y, h, no, points, prior=None):
    """Max-log LLRs [n, streams, bits]."""
    indices, table = all_distances(y, h, points)
    bits = (indices[..., None] >> np.arange(len(points).bit_length() - 1)[::-1]) & 1
    score = -table / no + (0 if prior is None else np.einsum("csb,nsb->nc", bits, prior))
    llrs = [
        score[:, ones].max(1) - score[:, ~ones].max(1)
        for ones in bits.reshape(len(bits), -1).T == 1
    ]
    return np.stack(llrs, 1).reshape(len(y), *bits.shape[1:])


def sionnas(kind, bits):
    from sionna.phy import mapping

    return (mapping.qam if kind == "qam" else mapping.pam)(bits, precision="double").astype(complex)
