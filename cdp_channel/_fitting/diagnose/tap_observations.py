"""Checks that impulse responses are what the model assumes. The limits were tuned."""

from __future__ import annotations

import functools
import math

import numpy as np

from ..._array import Array
from ..data.impulses import Impulses
from ..data.path_loss import at_unit_power
from . import observations
from .findings import Finding, Findings
from .independence import independent_count, is_at_rest, power_fades

SAMPLE_SIZE = 2**20  # Complex numbers.

_MAX_TAPS = 512  # The strongest ones are compared.
_CORRELATED = 0.3
_SHAPED = 0.1  # A correlation between taps that is worth taking a pulse out for.
_SAME_PATH, _NOTABLE = 0.6, 2e-4  # The correlation of two samples of a pulse, and their power.
_LEAST_TAPS_FOR_A_FLOOR = 16
_NO_POWER = 1e-30
_CLEAR = 4.0  # Standard errors by which a tap must exceed the noise floor.
# A floor has taps within some standard errors of one level, and the quietest hardly below it.
_FLOOR_ERRORS, _FLAT = 3, 0.95
_LEAST_ON_THE_FLOOR, _ONE_IN = 8, 6  # It holds so many taps, and one in so many of all.
_HIGHEST_FLOOR, _EMPTY = 0.25, 0.01  # Of the strongest tap's power.
_HAS_DIRECTION = 0.1  # A correlation of neighbouring antennas that noise does not have.
# Samples of a pulse die away if a share of them are faint, and they form no plateau of strong ones.
_FAINT, _SHARE_OF_FAINT, _LEAST_SAMPLES = 0.1, 0.25, 6
_STRONG, _PLATEAU = 0.7, 24
_FLAT_BAND = 0.35  # The deviation of the mean power over frequency.


def listed_delays_differ(data: Impulses) -> Finding | None:
    """For delays that were given for each pair of antennas."""
    if (offsets := data.antenna_offsets()) is None:
        return None
    by_side = {"tx": offsets[0], "rx": offsets[:, 0]}
    side = max(by_side, key=lambda side: np.ptp(by_side[side]))
    return observations.shifted_antennas(by_side[side], side)


class TapStatistics:
    """For a sample of taps that all examples share. `step` is their spacing, if it is even."""

    def __init__(self, taps: Impulses) -> None:
        self._taps, self.step = taps, taps.grid_step()
        self._kept = np.flatnonzero(taps.power.any(0))
        sample = taps.sample(SAMPLE_SIZE)[..., self._kept]
        self._sample = (sample / math.sqrt(taps.power.mean(0).sum())).astype(np.complex64)
        self._delays, self._powers = taps.delays[0, self._kept], taps.power.mean(0)[self._kept]

    def _relative_error(self, taps: Array) -> float:
        """The standard error of these taps' mean powers, as a share of them."""
        power = self._taps.power[:, taps]
        return float(np.median(power.std(0) / power.mean(0))) / math.sqrt(len(power))

    @functools.cached_property
    def noise_floor(self) -> float:
        """The power in a tap of what may be noise: many taps of one low power, and no direction."""
        mean = self._taps.power.mean(0)
        if (
            self.step is None
            or self._kept.size < _LEAST_TAPS_FOR_A_FLOOR
            or len(self._taps.power) < 2
        ):
            return 0.0
        quietest = self._kept[np.argsort(self._powers)[: self._kept.size // 8]]
        error, floor = self._relative_error(quietest), float(mean[quietest].mean())
        for _ in range(4):
            is_floor = (mean > 0) & (mean < floor * (1 + _FLOOR_ERRORS * error))
            floor = float(mean[is_floor].mean()) if is_floor.any() else floor
        is_flat = np.quantile(mean[quietest], 0.25) > floor * (_FLAT - _FLOOR_ERRORS * error)
        least = max(_LEAST_ON_THE_FLOOR, self._kept.size // _ONE_IN)
        if not is_flat or is_floor.sum() < least or floor > _HIGHEST_FLOOR * mean.max():
            return 0.0
        noise = at_unit_power(self._sample[..., is_floor[self._kept]])
        flat = noise.reshape(len(noise), -1, noise.shape[-1])
        neighbours = abs(np.mean(flat[:, 1:] * flat[:, :-1].conj())) if flat.shape[1] > 1 else 0
        return 0.0 if neighbours > _HAS_DIRECTION else floor

    def above(self, noise: float) -> Array:
        """The indices of the taps that are clearly above this much noise in each."""
        quietest = self._kept[np.argsort(self._powers)[: -(-self._kept.size // 8)]]
        least = max(
            noise * (1 + _CLEAR * self._relative_error(quietest)), _NO_POWER * self._powers.max()
        )
        return self._kept[self._powers >= min(least, self._powers.max())]

    def floor_or_echoes(self) -> Finding | None:
        """A strong floor may be weak echoes, unless it also shows before the first arrival."""
        noise, total = self.noise_floor * self._kept.size, self._powers.sum()
        first = self._taps.delays[0, self.above(self.noise_floor)].min()
        if noise <= observations.MAX_NOISE * (total - noise) or np.sum(self._delays < first) >= 2:
            return None
        return Finding("floor_or_echoes", share=noise / total, noise=noise)

    @property
    def has_weak_ends(self) -> bool:
        ends = self._powers[[self._delays.argmin(), self._delays.argmax()]]
        return bool(ends.max() < _EMPTY * self._powers.max())

    @property
    def has_room_for_noise(self) -> bool:
        """Whether a quarter of the taps are empty enough to show the noise in each snapshot."""
        return bool(
            self.noise_floor or np.quantile(self._powers, 0.25) < _EMPTY * self._powers.max()
        )

    @functools.cached_property
    def _covariance(self) -> tuple[Array, Array]:
        """Of the strongest taps, and their delays. A line of sight may have a fixed phase."""
        strongest = np.argsort(-self._powers)[:_MAX_TAPS]
        centred = (self._sample - self._sample.mean(0))[..., strongest].reshape(-1, strongest.size)
        return (centred.T @ centred.conj()).astype(complex) / len(centred), self._delays[strongest]

    @functools.cached_property
    def _correlations(self) -> tuple[Array, Array]:
        """Each tap's largest correlation with another, if beyond chance, and its share of power."""
        count = independent_count(self._sample)
        matrix = self._covariance[0]
        power = np.maximum(matrix.diagonal().real, 1e-12)
        correlations = np.abs(matrix - np.diag(matrix.diagonal())) / np.sqrt(np.outer(power, power))
        chance = math.sqrt((4 + math.log(power.size)) / count)
        largest = correlations.max(1)
        return np.where(largest > chance, largest, 0), power / power.sum()

    def _spectrum(self) -> Array:
        """The mean power over one period of frequencies, relative to that of independent taps."""
        matrix, delays = self._covariance
        hertz = (np.arange(61) / 61 - 0.5) / (self.step or 1.0)
        waves = np.exp(-2j * np.pi * np.outer(hertz, delays))
        return np.sum((waves @ matrix) * waves.conj(), 1).real / max(matrix.trace().real, 1e-12)

    def _is_band_limited(self) -> bool:
        """Samples of a pulse are related too. They keep the band flat, or die away at the ends."""
        if self.step is None:
            return False
        levels = self._powers / self._powers.max()
        fading_out = np.mean(levels < _FAINT) >= _SHARE_OF_FAINT and levels.size >= _LEAST_SAMPLES
        plateau = np.sum(levels > _STRONG) >= _PLATEAU
        return bool(self._spectrum().std() < _FLAT_BAND or (fading_out and not plateau))

    @functools.cached_property
    def has_pulse(self) -> bool:
        """Whether the taps are samples of a pulse, which spreads each path over several."""
        if not self._is_band_limited():
            return False
        correlations, shares = self._correlations
        # A strong path that lies on a tap shows no pulse, while a weak one beside it may.
        is_on_an_echo = shares[correlations > _SAME_PATH].sum() > _NOTABLE
        return bool(correlations @ shares >= _SHAPED or is_on_an_echo)

    def correlated_taps(self) -> Finding | None:
        """The taps of a link at rest change together too, but its snapshots are then too alike."""
        h = self._sample.reshape(len(self._sample), -1, self._kept.size)
        if (mean := np.dot(*self._correlations)) < _CORRELATED or (
            is_at_rest(h) and not power_fades(h)
        ):
            return None
        return Finding("correlated_taps", correlation=mean)

    def _on_grid(self, power: Array) -> Array:
        """With zeros at the delays that have no tap, and as many again, so that no shift wraps."""
        if self.step is None:
            return power
        grid_indices = np.rint((self._delays - self._delays.min()) / self.step).astype(int)
        grid = np.zeros((*power.shape[:2], 2 * grid_indices.max() + 2), np.float32)
        grid[..., grid_indices] = power
        return grid

    def unshared_delays(self) -> Findings:
        power = np.abs(self._sample) ** 2
        powers = (self._on_grid(power.sum(axis)) for axis in (1, 2))
        return observations.unshared_delays(powers, self.step)
