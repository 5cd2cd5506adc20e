"""The measured subcarriers, and the covariance of the data over them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..._array import Array
from ..._model.correlation import adjoint
from . import subspace
from .shapes import in_blocks

FLOOR = 1e-5  # Noise below this share of the power is not told apart from signal.
MAX_RANK = 160
_OVERSAMPLING = 4
_KAISER_BETA = 6.0  # Its sidelobes are 44 dB down.
MAIN_LOBE = 2.2  # Of that taper, from its peak to its first zero, in units of the resolution.
_VISIBLE, _ABOVE_FLOOR = 1e-3, 3  # Of a delay's power: to the peak, and to the lower quartile.
_OFF_GRID = 0.05  # Steps by which a frequency may miss its place on a grid.


def shows_power(profile: Array) -> Array:
    """Where a tapered power delay profile [..., delays] stands out from its floor."""
    peak, floor = (np.quantile(profile, share, -1, keepdims=True) for share in (1, 0.25))
    return profile > np.maximum(_VISIBLE * peak, _ABOVE_FLOOR * floor)


def frequency_responses(gains: Array, delays: Array, hertz: Array) -> Array:
    """[n, antenna pairs, hertz] of paths with `gains` [n, pairs, K] and `delays` [n or 1, K]."""

    def waves(seconds: Array) -> Array:
        angles = (2 * np.pi * (-seconds[..., None].astype(float) * hertz % 1)).astype(np.float32)
        return np.cos(angles) + 1j * np.sin(angles)

    if len(delays) == 1:
        return (gains.reshape(-1, delays.size) @ waves(delays[0])).reshape(*gains.shape[:2], -1)
    blocks = in_blocks(np.arange(len(gains)), max(2**20 // (delays.shape[1] * hertz.size), 1))
    return np.concatenate([gains[block] @ waves(delays[block]) for block in blocks])


class Band:
    """Ascending frequencies, in units in which the bandwidth and the delay resolution are 1."""

    def __init__(self, hertz: Array, most_steps: int = 2**15) -> None:
        gaps = np.diff(hertz)
        self.bandwidth = float(np.ptp(hertz) + gaps.min())
        self.frequencies = (hertz - hertz.mean()) / self.bandwidth
        self.period = self.bandwidth / float(np.median(gaps))  # Delays this far apart look alike.
        for division in range(1, 9):
            grid_indices = (hertz - hertz[0]) * division / gaps.min()
            if np.abs(grid_indices - np.round(grid_indices)).max() < _OFF_GRID:
                break
        if grid_indices[-1] >= most_steps:
            raise ValueError(
                f"frequencies must lie on a grid of at most {most_steps:,} steps, got a least gap "
                f"of {gaps.min():g} Hz in a band of {self.bandwidth:g} Hz."
            )
        self.grid_indices = np.round(grid_indices).astype(int)
        self.size = fft.next_fast_len(_OVERSAMPLING * (int(self.grid_indices[-1]) + 1))
        self.step = self.bandwidth * division / gaps.min() / self.size
        taper = np.kaiser(self.grid_indices[-1] + 1, _KAISER_BETA)[self.grid_indices]
        self.taper = (taper / taper.sum()).astype(np.float32)

    def waves(self, delays: Array) -> Array:
        """The response [subcarriers, delays] of a unit tap at each delay."""
        return np.exp(-2j * np.pi * np.outer(self.frequencies, delays))

    def shifted(self, h: Array, offsets: Array) -> Array:
        """Snapshots [n, antenna pairs, subcarriers], each made earlier by its offset."""
        return h * self.waves(-offsets).T.astype(h.dtype)[:, None]

    def delay_power(self, h: Array) -> Array:
        """The power of `h` [..., rows, subcarriers] over its rows, at delays `step` apart."""
        padded = np.zeros((*h.shape[:-1], self.size), h.dtype)
        padded[..., self.grid_indices] = h
        pairs = fft.ifft(padded, norm="forward", overwrite_x=True)
        return (pairs.real**2 + pairs.imag**2).sum(-2)

    def tapered_power(self, h: Array) -> Array:
        """The same under a Kaiser window (Harris 1978), and as a mean over the rows.

        A path then shows its own power at its delay, and next to none at distant delays.
        """
        return self.delay_power(h * self.taper) / h.shape[-2]


@dataclass(frozen=True)
class Covariance:
    """`vectors diag(values) vectorsᴴ`, and `rest` in every other direction."""

    vectors: Array
    values: Array
    rest: float

    @classmethod
    def of(cls, h: Array) -> Covariance:
        """From responses [..., subcarriers]."""
        observations = h.reshape(-1, h.shape[-1])
        size = observations.shape[1]
        values, vectors = subspace.strongest(observations, MAX_RANK, rounds=2)
        outside = np.sum(np.abs(observations) ** 2, dtype=float) / len(observations) - values.sum()
        rest = max(outside, 0) / (size - MAX_RANK) if size > MAX_RANK else 0.0
        return cls(vectors, np.maximum(values, 0), rest)

    @property
    def size(self) -> int:
        return len(self.vectors)

    @property
    def trace(self) -> float:
        return float(self.values.sum() + self.rest * (self.size - self.values.size))

    @property
    def rows(self) -> Array:
        """Responses [rank, subcarriers] whose outer products add up to all but `rest`."""
        return (self.vectors * np.sqrt(self.values)).T

    def times(self, x: Array) -> Array:
        inside = (self.values - self.rest)[:, None] * (adjoint(self.vectors) @ x)
        return self.vectors @ inside + self.rest * x

    def log_det(self, floor: float) -> float:
        others = (self.size - self.values.size) * np.log(self.rest + floor)
        return float(np.log(self.values + floor).sum() + others)
