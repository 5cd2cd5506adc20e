"""A lower bound on the bit error rate, which checks importance sampling from outside.

No check of the weights can see errors that were never drawn. But whenever the detector prefers
`x + d` to the sent `x`, it gets at least one bit wrong. So the exact probability of that, for any
one difference `d`, bounds the rate from below.

The sampler looks for short vectors under quadratic forms. This search shares nothing with that one.
It starts from random differences, and changes one stream at a time for as long as the Chernoff
bound grows.
"""

from __future__ import annotations

import numpy as np

from ...._array import Array
from ...._detection.differences import one_stream_differences
from ...._model.constellations import Alphabet
from ...._model.correlation import adjoint
from ...._model.narrowband import SubcarrierChannel
from ...._theory.pairwise import CRAIG_GAINS, CRAIG_WEIGHTS

_MAX_POINTS = 1024
_MAX_STARTS, _NUM_SWEEPS = 256, 2
_WORK = 2**19  # Entries of the covariances of `H d`, over the whole search.
_MAX_SQUARE = 1e12  # Of `|H d|² / 4 no`. Beyond it, rounding could make the bound too high.


def _log_chernoff(channel: SubcarrierChannel, members: Array, differences: Array) -> Array:
    """`log E exp(-|H d|²)`, for a channel with at most one ray in each of `members`."""
    scatter, rays = channel.times(members, differences)
    square, mean = scatter @ adjoint(scatter), rays.sum(1)[..., None]
    is_resolved = np.einsum("naa->n", square).real < _MAX_SQUARE
    matrices = np.eye(channel.num_rx_ant) + square * is_resolved[:, None, None]
    logs = -np.linalg.slogdet(matrices)[1]
    if mean.any():
        logs -= (adjoint(mean) @ np.linalg.solve(matrices, mean)).real[:, 0, 0]
    return np.where(is_resolved, logs, -np.inf)


def lower_bound(
    channel: SubcarrierChannel, alphabet: Alphabet, snr_db: float, rng: np.random.Generator
) -> float:
    """Members of an ensemble that have several rays, or that no start falls on, add nothing."""
    num_streams, weights = channel.num_tx_ant, channel.weights
    usable = np.flatnonzero(np.count_nonzero(channel.rays.any((2, 3)), 1) <= 1)
    if alphabet.size > _MAX_POINTS or not usable.size:
        return 0.0
    steps, frequencies, *_ = one_stream_differences(alphabet)
    steps = steps / np.sqrt(4 * num_streams / 10 ** (snr_db / 10))
    log_shares = np.log(np.minimum(frequencies, 1))  # Of the sent points that allow each step.
    per_start = _NUM_SWEEPS * num_streams * steps.size * max(channel.num_rx_ant, 4) ** 2
    count = min(_WORK // per_start, _MAX_STARTS if num_streams > 1 else usable.size)
    if not count:
        return 0.0
    members = np.resize(rng.permutation(usable), count)
    chosen = rng.choice(steps.size, (count, num_streams), p=frequencies / frequencies.sum())
    for stream in list(range(num_streams)) * (_NUM_SWEEPS if num_streams > 1 else 1):
        tried = np.repeat(chosen[:, None], steps.size, 1)
        tried[..., stream] = np.arange(steps.size)
        differences = steps[tried].reshape(-1, num_streams)
        logs = _log_chernoff(channel, np.repeat(members, steps.size), differences)
        logs = np.where(differences.any(1), logs, -np.inf).reshape(count, -1)
        chosen[:, stream] = np.argmax(logs + log_shares[tried].sum(2), 1)
    by_node = [_log_chernoff(channel, members, steps[chosen] * gain**0.5) for gain in CRAIG_GAINS]
    chances = CRAIG_WEIGHTS @ np.exp(by_node + log_shares[chosen].sum(1)) * steps[chosen].any(1)
    by_member = np.zeros(len(weights))
    np.maximum.at(by_member, members, chances)
    return float(weights @ by_member) / (num_streams * alphabet.num_bits)
