"""The threshold of a fade: the SNR in decibels at which it just carries a given rate.

A link fails roughly when its SNR is below the threshold. Which rate predicts that best depends on
its receiver, so there are several kinds. With `G` the Gram matrix of a channel and `A = I + ρ G`,
the rate of one stream in nats is, averaged over the probes:

- for "capacity", `log det A` over the number of streams;
- for "lmmse", the mean over streams of `-log (A⁻¹)ₖₖ`;
- for "worst stream", the least of those, and for "worst user" the least mean of a user's streams;
- for "weakest stream", the least `log Aₖₖ`, as if the other streams had been cancelled;
- for "capacity region", the lesser of that and "capacity", which bounds a joint detector.

The choice changes what an estimate costs, and not what it is.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...._array import Array
from ...._model.links import Links

_NEEDED_DB = (-8.0, 0.0, 5.0, 10.0, 16.0, 24.0)
_NUM_SECANT_STEPS = 3
_LEAST_SLOPE, _MAX_STEP_DB, _MAX_DB = 0.2, 40.0, 250.0
_SINGLE_PRECISION_LIMIT = 1e4  # Of ρ G. Beyond it, the identity in `A` would be rounded away.


class Score(NamedTuple):
    """How to find a threshold. Users' checkpoints hold these fields in this order."""

    kind: str
    is_joint: bool  # All receivers together, as for a precoder. Otherwise the worst of them.
    is_normalized: bool  # Each link is scaled to a mean power of 1, as by `normalize_channel`.
    needed_db: float  # The rate, as the SNR at which a stream without fading has it.
    start_db: float = 0.0  # Where the search for the threshold starts.

    @property
    def view(self) -> tuple[bool, bool]:
        """The arguments of `Grams.of`."""
        return self.is_joint, self.is_normalized


class Grams(NamedTuple):
    """Channel matrices [rows, streams, receivers, probes, examples]. Users share the streams."""

    matrices: Array
    num_users: int

    @classmethod
    def of(cls, h: Array, links: Links, is_joint: bool, is_normalized: bool) -> Grams:
        """From `Probes.matrices`. The streams are the antennas of the side that has fewer."""
        count, num_rx, num_rx_ant, _, num_probes = h.shape
        if is_normalized:
            by_link = h.reshape(count, num_rx, num_rx_ant, links.num_tx, -1)
            power = np.mean(by_link.real**2 + by_link.imag**2, (2, 4), keepdims=True)
            h = (by_link * np.maximum(power, 1e-35) ** -0.5).reshape(h.shape)
        if is_joint:
            h = h.reshape(count, 1, num_rx * num_rx_ant, -1, num_probes)
        if h.shape[2] >= h.shape[3]:
            return cls(np.ascontiguousarray(h.transpose(2, 3, 1, 4, 0)), links.num_tx)
        return cls(np.ascontiguousarray(h.transpose(3, 2, 1, 4, 0)), num_rx if is_joint else 1)


def _lower_triangle(matrices: Array) -> list[list[Array]]:
    """The entries of the Gram matrices on and below the diagonal. Those on it are real."""
    conjugates, size = matrices.conj(), matrices.shape[1]
    rows = [[(conjugates[:, i] * matrices[:, j]).sum(0) for j in range(i + 1)] for i in range(size)]
    return [[*row[:-1], np.ascontiguousarray(row[-1].real)] for row in rows]


def _rate(gram: list[list[Array]], snr: Array, kind: str, num_users: int) -> Array:
    """Nats for one stream, [examples], from the factors of `A / ρ = L D Lᴴ`."""
    size, noise = len(gram), (1 / snr).astype(gram[0][0].dtype)

    def mean_log(ratios: Array) -> Array:
        """Of `ρ ratios`, over the probes: [receivers, examples]."""
        return np.log(ratios / noise).sum(1) / ratios.shape[1]

    if kind in ("weakest stream", "capacity region"):
        alone = np.min([mean_log(row[-1] + noise) for row in gram], (0, 1))
        if kind == "weakest stream":
            return alone
        return np.minimum(alone, _rate(gram, snr, "capacity", num_users))
    lower, pivots = [list(row) for row in gram], []
    for k in range(size):
        pivots.append(noise + np.maximum(lower[k][k], 0))
        column = [lower[i][k].conj() for i in range(k + 1, size)]
        inverse_pivot = (1 / pivots[k]).astype(column[0].dtype) if column else None
        for i in range(k + 1, size):
            lower[i][k] = lower[i][k] * inverse_pivot
            for j in range(k + 1, i):
                lower[i][j] = lower[i][j] - lower[i][k] * column[j - k - 1]
            lower[i][i] = lower[i][i] - (lower[i][k] * column[i - k - 1]).real
    if kind == "capacity":
        return np.sum([mean_log(pivot) for pivot in pivots], 0).min(0) / size
    rates = []
    for k in range(size):  # Column k of L⁻¹ gives that entry of the diagonal of the inverse.
        solved: dict[int, Array] = {}
        error = 1 / pivots[k]
        for i in range(k + 1, size):
            solved[i] = lower[i][k]
            for j in range(k + 1, i):
                solved[i] = solved[i] - lower[i][j] * solved[j]
            error += (solved[i].real ** 2 + solved[i].imag ** 2) / pivots[i]
        rates.append(mean_log(1 / error))
    num_groups = {"lmmse": 1, "worst user": num_users, "worst stream": size}[kind]
    return np.reshape(rates, (num_groups, -1, *rates[0].shape)).mean(1).min((0, 1))


def thresholds(score: Score, grams: Grams) -> Array:
    """Decibels, [examples], by a few steps of the secant method."""
    gram = _lower_triangle(grams.matrices)
    snr_db = np.full(grams.matrices.shape[-1], score.start_db)
    slope, last = np.ones_like(snr_db), None
    for _ in range(_NUM_SECANT_STEPS):
        rate = _rate(gram, 10 ** (snr_db / 10), score.kind, grams.num_users)
        excess_db = (
            10 * np.log10(np.expm1(np.clip(rate.astype(float), 1e-5, 200))) - score.needed_db
        )
        if last is not None:
            moved = snr_db - last[0]
            slope = np.where(abs(moved) > 0.01, (excess_db - last[1]) / (moved + 1e-12), slope)
        last, slope = (snr_db, excess_db), np.clip(slope, _LEAST_SLOPE, 1.5)
        snr_db = snr_db - np.clip(excess_db / slope, -_MAX_STEP_DB, _MAX_STEP_DB)
        snr_db = np.clip(snr_db, -_MAX_DB, _MAX_DB)
    if len(gram) > 1 and grams.matrices.dtype == np.complex64:
        largest = np.max([row[-1].max((0, 1)) for row in gram], 0)
        if (is_rough := largest * 10 ** (snr_db / 10) > _SINGLE_PRECISION_LIMIT).any():
            precise = Grams(grams.matrices[..., is_rough].astype(complex), grams.num_users)
            snr_db[is_rough] = thresholds(score, precise)
    return snr_db


def candidates(links: Links) -> Iterator[Score]:
    """The scores that differ for this channel. Those with the same Gram matrices are adjacent."""
    num_columns = links.num_tx * links.num_tx_ant
    for is_joint, is_normalized in itertools.product({False, links.num_rx > 1}, (False, True)):
        num_rows = links.num_rx_ant * (links.num_rx if is_joint else 1)
        num_users = links.num_tx if num_rows >= num_columns else links.num_rx if is_joint else 1
        size, kinds = min(num_rows, num_columns), ["capacity"]
        if size > 1:
            kinds += ["lmmse", "worst stream", "weakest stream", "capacity region"]
        if 1 < num_users < size:
            kinds.append("worst user")
        for kind, needed_db in itertools.product(kinds, _NEEDED_DB):
            yield Score(kind, is_joint, is_normalized, needed_db)
