"""Removing a timing offset that differs from one snapshot to the next."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ..._array import Array
from ..._model.delay_spread import rms_spread
from .band import FLOOR, Band, Covariance

_ROUNDS = 8
_LEAST_GAIN = 3.0  # Log-likelihood per snapshot. Fitting an offset that is not there gains less.
_NARROWER = 0.97
_ABOVE_FLOOR = 1.5  # The power of a direction that counts as signal.


def narrows(delays: Array, starts: Array, powers: Array, resolution: float = 0.0) -> bool:
    """Whether paths [snapshots, paths] spread clearly less if each snapshot begins at its start.

    Fading alone moves the paths that a band shows by a part of its `resolution`.
    """
    shares = (powers / powers.sum(1, keepdims=True)).ravel()
    before, after = (rms_spread(x.ravel(), shares) for x in (delays, delays - starts[:, None]))
    return after < _NARROWER * before and before**2 - after**2 > (resolution / 2) ** 2


class Aligner:
    """Learns the shape of the response from a sample [snapshots, pairs, subcarriers].

    A snapshot is first placed by its power over delay, and then moved to where it lies best in
    the subspace of the others.
    """

    def __init__(self, band: Band, sample: Array) -> None:
        self._band = band
        power = band.delay_power(sample)
        power /= np.maximum(power.sum(1, keepdims=True), 1e-30)
        grid_indices, columns = power.argmax(1), np.arange(band.size)
        for _ in range(4):
            template = np.take_along_axis(
                power, (columns + grid_indices[:, None]) % band.size, 1
            ).mean(0)
            self._penalty = fft.rfft(1 / (template + 1e-2 * template.max())).conj()
            grid_indices = self._place(power)
        aligned = band.shifted(sample, self._delays(grid_indices))
        for _ in range(_ROUNDS):
            covariance = Covariance.of(aligned)
            floor = self._floor(covariance)
            strong = covariance.values > _ABOVE_FLOOR * floor
            weights = np.sqrt(1 - floor / covariance.values[strong])
            self._subspace = (covariance.vectors[:, strong] * weights).conj().astype(sample.dtype)
            aligned = self._polish(aligned)
        before, after = Covariance.of(sample), Covariance.of(self(sample))
        floor = self._floor(after)
        # Correlated antennas see the same fading, so they count as fewer observations.
        flat = sample.swapaxes(0, 1).reshape(sample.shape[1], -1)
        gram = np.abs(flat @ flat.conj().T).astype(float)
        pairs = np.trace(gram) ** 2 / (gram**2).sum()
        self.is_needed = pairs * (before.log_det(floor) - after.log_det(floor)) > _LEAST_GAIN

    @staticmethod
    def _floor(covariance: Covariance) -> float:
        noise = covariance.rest or np.quantile(covariance.values, 0.2)
        return max(float(noise), 10 * FLOOR * covariance.trace / covariance.size)

    def _place(self, power: Array) -> Array:
        return fft.irfft(fft.rfft(power) * self._penalty, self._band.size).argmin(1)

    def _delays(self, grid_indices: Array) -> Array:
        half = self._band.size // 2
        return ((grid_indices + half) % self._band.size - half) * self._band.step

    def _polish(self, h: Array) -> Array:
        """One Gauss-Newton step on the energy outside the subspace."""
        slope = h * (2j * np.pi * self._band.frequencies).astype(h.dtype)
        inside, slope_inside = (
            (x.reshape(-1, h.shape[2]) @ self._subspace).reshape(len(h), -1) for x in (h, slope)
        )
        gradient = (slope_inside.conj() * inside).real.sum(1)
        curvature = (np.abs(slope) ** 2).sum((1, 2)) - (np.abs(slope_inside) ** 2).sum(1)
        steps = gradient / np.maximum(curvature, 1e-30)
        return self._band.shifted(h, np.clip(steps, -0.25, 0.25))

    def __call__(self, h: Array) -> Array:
        h = self._band.shifted(h, self._delays(self._place(self._band.delay_power(h))))
        for _ in range(3):
            h = self._polish(h)
        return h
