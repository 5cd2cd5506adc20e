"""Checks that impulse responses are what the model assumes. Each gives a cause, or None."""

from __future__ import annotations

import functools
import math

import numpy as np

from .._array import Array
from . import sample_checks
from .comparison import evenly_spaced
from .taps import FitTarget, TapSamples

_SAMPLE = 2**20  # Complex numbers.
_MAX_TAPS = 512  # The strongest ones are compared.
_CORRELATED = 0.3


class TapChecks:
    """For a sample of the taps. `step` is the spacing of `all_delays`, if they lie on a grid."""

    def __init__(self, samples: TapSamples, all_delays: Array) -> None:
        values = samples.values
        chosen = evenly_spaced(math.prod(values.shape[:2]), max(_SAMPLE // values[0, 0].size, 100))
        sample = values[np.divmod(chosen, values.shape[1])][..., samples.kept]
        self._sample = (sample / math.sqrt(samples.powers.sum())).astype(np.complex64)
        self._delays, self._powers = samples.delays, samples.powers
        gaps = np.diff(np.sort(all_delays))
        regular = gaps.size and gaps.min() > 0 and np.ptp(gaps) < 0.01 * gaps.min()
        self.step = float(gaps.mean()) if regular else None

    @functools.cached_property
    def _covariance(self) -> tuple[Array, Array]:
        """Of the strongest taps, and their delays. A line of sight may have a fixed phase."""
        strongest = np.argsort(-self._powers)[:_MAX_TAPS]
        observations = (self._sample - self._sample.mean(0))[..., strongest].reshape(
            -1, strongest.size
        )
        return (observations.T @ observations.conj()).astype(complex) / len(
            observations
        ), self._delays[strongest]

    def _correlation(self, num_effective: float) -> float:
        """The mean over taps, by power, of the largest correlation with another beyond chance."""
        matrix = self._covariance[0]
        power = np.maximum(matrix.diagonal().real, 1e-12)
        correlations = np.abs(matrix - np.diag(matrix.diagonal())) / np.sqrt(np.outer(power, power))
        chance = math.sqrt((4 + math.log(power.size)) / min(num_effective, len(self._sample)))
        largest = correlations.max(1)
        return float(np.average(np.where(largest > chance, largest, 0), weights=power))

    def _spectrum(self) -> tuple[Array, Array]:
        """The mean power over one period of frequencies, relative to that of independent taps."""
        matrix, delays = self._covariance
        hertz = (np.arange(61) / 61 - 0.5) / (self.step or 1.0)
        waves = np.exp(-2j * np.pi * np.outer(hertz, delays))
        return hertz, np.sum((waves @ matrix) * waves.conj(), 1).real / max(
            matrix.trace().real, 1e-12
        )

    def _is_band_limited(self) -> bool:
        """Samples of a pulse are related too. They keep the band flat, or die away at the ends."""
        if self.step is None:
            return False
        levels = self._powers / self._powers.max()
        fading_out = np.mean(levels < 0.1) >= 0.25 and levels.size >= 6
        plateau = np.sum(levels > 0.7) >= 24
        return bool(self._spectrum()[1].std() < 0.35 or (fading_out and not plateau))

    def passband(self, count: int) -> Array | None:
        """Frequencies at which to compare, if a filter has shaped the band."""
        if not self._is_band_limited() or self._correlation(len(self._sample)) < _CORRELATED:
            return None
        hertz, power = self._spectrum()
        inside = hertz[power > power.max() / 2]
        return inside[evenly_spaced(inside.size, count)]

    def correlated_taps(self, num_effective: float) -> str | None:
        if (found := self._correlation(num_effective)) < _CORRELATED or self._is_band_limited():
            return None
        return (
            f"The taps are not independent: they correlate by about {found:.2f}, as antennas or "
            "subcarriers do. Check the order of the axes (--axes), and that the data holds impulse "
            "responses."
        )

    def _on_grid(self, power: Array) -> Array:
        """With zeros at the delays that have no tap, and as many again, so that no shift wraps."""
        if self.step is None:
            return power
        grid_indices = np.rint((self._delays - self._delays.min()) / self.step).astype(int)
        grid = np.zeros((*power.shape[:2], 2 * grid_indices.max() + 2), np.float32)
        grid[..., grid_indices] = power
        return grid

    def unshared_delays(self, target: FitTarget) -> str | None:
        power, remedy = np.abs(self._sample) ** 2, "Move each antenna's taps back."
        powers = (self._on_grid(power.sum(axis)) for axis in (1, 2))
        return sample_checks.unshared_delays(target, powers, self.step, (remedy, remedy))
