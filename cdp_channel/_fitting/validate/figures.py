"""The figures by which a profile is compared with its data, the same for both sides.

Matrices are [snapshots, frequencies, N_r, N_t].
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..._array import Array
from ..._model.correlation import adjoint
from ..._model.delay_spread import rms_spread
from ..data.band import Band, shows_power
from ..data.shapes import unevenly_spaced

SNR_DB = np.arange(0.0, 31.0, 5.0)

_NUM_DISTANCES, _PAIRS_EACH = 7, 8
_MAX_COVARIANCE_SIZE = 1024


def capacities(h: Array) -> Array:
    """Capacity [..., SNR], from one eigendecomposition for all SNRs."""
    h = h.astype(np.complex128)
    gram = adjoint(h) @ h if h.shape[-2] >= h.shape[-1] else h @ adjoint(h)
    modes = np.maximum(np.linalg.eigvalsh(gram), 0) / h.shape[-1]
    return np.stack([np.log2(1 + 10 ** (snr / 10) * modes).sum(-1) for snr in SNR_DB], -1)


def neighbour_correlations(h: Array, axis: int) -> Array:
    """[snapshots]: how alike neighbouring antennas are within each one, whatever their phases."""
    along = np.moveaxis(h, axis, 1).reshape(len(h), h.shape[axis], -1)
    along = along / np.maximum(np.linalg.norm(along, axis=2, keepdims=True), 1e-30)
    return np.abs(np.sum(along[:, 1:] * along[:, :-1].conj(), 2)).mean(1)


def as_matrices(h: Array, antennas: tuple[int, ...]) -> Array:
    """From responses [snapshots, antenna pairs, frequencies]."""
    return h.swapaxes(1, 2).reshape(len(h), -1, *antennas)


def gaussian_like(h: Array) -> Array:
    """Gaussian channels with the covariance of `h`. Each sums all snapshots with random phases."""
    phases = np.exp(2j * np.pi * np.random.default_rng(3).random((len(h), 1, 1, 1)))
    return fft.fft(h * phases, axis=0, norm="ortho")


class SampleCovariance:
    """Over the antenna pairs of matrices [..., N_r, N_t], with a trace of 1.

    `a @ b` is the inner product of two such covariances.
    """

    def __init__(self, h: Array) -> None:
        rows = h.reshape(-1, h.shape[-2] * h.shape[-1])
        self.rows = (rows / max(np.linalg.norm(rows), 1e-300)).astype(np.complex64)

    @functools.cached_property
    def matrix(self) -> Array:
        return adjoint(self.rows) @ self.rows

    def __matmul__(self, other: SampleCovariance) -> float:
        if self.rows.shape[1] > _MAX_COVARIANCE_SIZE:  # There are then fewer rows than pairs.
            return float(np.sum(np.abs(self.rows @ adjoint(other.rows)) ** 2, dtype=float))
        return float(np.vdot(self.matrix.astype(complex), other.matrix).real)


@dataclass(frozen=True)
class FrequencyPairs:
    """For each of a few distances, pairs of `frequencies` that lie so far apart.

    Each snapshot is measured by itself, and only the magnitude of a correlation counts. So a timing
    offset changes nothing, and offsets between snapshots cannot pass for a delay spread.
    """

    frequencies: Array  # Hertz.
    pairs: list[Array]  # Each is [2, n], of indices into `frequencies`.

    @classmethod
    def in_band(cls, band: Band, pairs_each: int = _PAIRS_EACH) -> tuple[FrequencyPairs, Array]:
        """Pairs of measured subcarriers, and where those stand in the band."""
        grid, pairs = band.grid_indices, []
        for step in np.unique(np.geomspace(1, max(grid.size // 2, 1), _NUM_DISTANCES).astype(int)):
            distances = grid[step:] - grid[:-step]
            lower = np.flatnonzero(distances == np.bincount(distances).argmax())
            pairs.append(lower[unevenly_spaced(lower.size, pairs_each)] + np.c_[[0, step]])
        columns = np.unique(np.hstack(pairs))
        indices = [np.searchsorted(columns, pair) for pair in pairs]
        return cls(band.frequencies[columns] * band.bandwidth, indices), columns

    @classmethod
    def for_spread(cls, delay_spread: float) -> FrequencyPairs:
        """Pairs over which a channel with this rms spread goes from alike to unlike."""
        lower = np.arange(_PAIRS_EACH) ** 1.3 / 2
        distances = np.r_[0, np.geomspace(0.01, 0.3, _NUM_DISTANCES)]
        frequencies = (distances[:, None] + lower).ravel() / (delay_spread or 1.0)
        first = np.arange(_PAIRS_EACH)
        return cls(
            frequencies, [first + np.c_[[0, k * _PAIRS_EACH]] for k in range(1, distances.size)]
        )

    def correlations(self, h: Array) -> Array:
        """[snapshots, distances], for responses [snapshots, antenna pairs, frequencies]."""
        h = h / np.maximum(np.abs(h).max((1, 2), keepdims=True), 1e-30)
        found = []
        for pair in self.pairs:
            lower, upper = (h[..., side].reshape(len(h), -1) for side in pair)
            sizes = np.linalg.norm(lower, axis=1) * np.linalg.norm(upper, axis=1)
            found.append(np.abs(np.sum(upper * lower.conj(), 1)) / np.maximum(sizes, 1e-30))
        return np.stack(found, 1).astype(float)


@dataclass(frozen=True)
class DelayProfile:
    """The mean tapered power delay profile of snapshots, over one period of a band's delays."""

    band: Band
    power: Array  # [band.size]
    origin: float  # The seconds that a fitted profile gives the band's delay 0.

    def spreads(self, delays: Array, powers: Array) -> tuple[float, float]:
        """The rms delay spread of the data and of these taps, in seconds, as the band shows them.

        The taps are seen through the same taper, whose own width is taken off both.
        """
        band = self.band
        places = (delays - self.origin) * band.bandwidth / band.step
        taps = np.bincount(np.rint(places).astype(int) % band.size, powers, band.size)
        taper = band.tapered_power(np.ones((1, band.frequencies.size), np.complex128))
        model = fft.irfft(fft.rfft(taps) * fft.rfft(taper), band.size)
        # A tap that noise hides in the data does not count against the model.
        with_noise = model * self.power.max() / model.max() + np.quantile(self.power, 0.25)
        is_shown = shows_power(self.power) | shows_power(with_noise)
        period = np.arange(int(band.period / band.step))

        def spread(power: Array, is_kept: Array, start: int) -> float:
            above_floor = np.maximum(power - np.quantile(power, 0.25), 0).astype(float) * is_kept
            return rms_spread(period, above_floor[(start + period) % band.size] + 1e-300)

        of_taper = spread(taper, shows_power(taper), -period.size // 2)
        # Delays a period apart look alike, so both are read in the period that suits the taps.
        wanted = math.hypot(rms_spread(places, powers), of_taper)
        starts = int(np.average(places, weights=powers)) - period[:: max(period.size // 16, 1)]
        start = min(starts, key=lambda start: abs(spread(model, is_shown, start) - wanted))
        source, own = (
            math.sqrt(max(spread(power, is_shown, start) ** 2 - of_taper**2, 0))
            for power in (self.power, model)
        )
        return source * band.step / band.bandwidth, own * band.step / band.bandwidth
