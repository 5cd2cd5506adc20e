"""A sample of the user's data beside draws of a profile."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._array import Array
from .._fading.sampling import sample_cir
from .._model.correlation import adjoint
from .._model.profile import CorrelationDelayProfile
from .taps import FitTarget

SNR_DB = np.arange(0.0, 31.0, 5.0)

_DRAWN = 3_000_000  # Coefficients in the draws of a profile.


@dataclass(frozen=True)
class Source:
    """A sample of the user's data as responses [snapshots, frequencies, N_r, N_t].

    If it `is_band_limited`, its taps are samples of a pulse, and it is less selective than its
    profile.
    """

    responses: Array
    frequencies: Array
    num_snapshots: int
    power: float
    noise_power: float = 0.0
    is_band_limited: bool = False


def evenly_spaced(total: int, most: int) -> Array:
    """At most `most` indices, evenly spaced over `total`."""
    return np.unique(np.linspace(0, total - 1, min(total, max(most, 1))).round().astype(int))


def capacities(h: Array) -> Array:
    """Capacity [..., SNR], from one eigendecomposition for all SNRs."""
    h = h.astype(np.complex128)
    gram = adjoint(h) @ h if h.shape[-2] >= h.shape[-1] else h @ adjoint(h)
    modes = np.maximum(np.linalg.eigvalsh(gram), 0) / h.shape[-1]
    return np.stack([np.log2(1 + 10 ** (snr / 10) * modes).sum(-1) for snr in SNR_DB], -1)


def worst_difference(errors: Array) -> str:
    """A sentence on the relative errors in capacity at `SNR_DB`."""
    worst = int(np.argmax(np.abs(errors)))
    return (
        f"The model's capacity differs from the source's by {errors[worst]:+.1%} at "
        f"{SNR_DB[worst]:g} dB."
    )


def white_noise(shape: tuple[int, ...]) -> Array:
    return np.random.default_rng(1).standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


def _directions(h: Array) -> Array:
    flat = h.reshape(len(h), -1).astype(np.complex128)
    flat = flat[np.abs(flat).any(1)]
    return flat / np.linalg.norm(flat, axis=1, keepdims=True)


def _distances(h: Array) -> Array:
    """`1 - |cos|²` of the angle between each two snapshots."""
    flat = _directions(h)
    return 1 - np.abs((flat @ adjoint(flat))[np.triu_indices(len(flat), 1)]) ** 2


def _halves(h: Array) -> list[Array]:
    """The earlier and the later snapshots as rows, whose covariances have a trace of 1."""
    parts = [part.reshape(-1, h[0, 0].size) for part in np.array_split(h, 2)]
    return [(part / max(np.linalg.norm(part), 1e-300)).astype(np.complex64) for part in parts]


def _overlap(x: Array, y: Array) -> float:
    """The inner product of the covariances of two sets of rows, through the smaller matrix."""
    if x.shape[1] > len(x):
        return float(np.sum(np.abs(x @ adjoint(y)) ** 2))
    return float(np.vdot(adjoint(x) @ x, adjoint(y) @ y).real)


class Comparison:
    """The source at unit power, and draws of any profile made to look like it."""

    def __init__(self, source: Source) -> None:
        self.source, self.h = source, source.responses / math.sqrt(source.power)
        self.noise = source.noise_power / source.power
        rates = capacities(self.h).mean(1)
        self.capacity = rates.mean(0)
        # Both sides are at unit power, so what varies with a snapshot's power is no uncertainty.
        power = np.vander(np.mean(np.abs(self.h) ** 2, (1, 2, 3)), 2)
        scatter = rates - power @ np.linalg.lstsq(power, rates, rcond=None)[0]
        self._deviation = scatter.std(0) / self.capacity

    def uncertainty(self, num_effective: float) -> Array:
        """The relative standard error of the source's capacity."""
        return self._deviation / math.sqrt(min(num_effective, len(self.h)))

    def draws(self, profile: CorrelationDelayProfile, target: FitTarget) -> Array:
        """Like the source's responses, and always from the same random numbers."""
        count = min(max(_DRAWN // (self.h[0, 0].size * profile.num_taps), 100), 20_000)
        count = min(count, max(_DRAWN // self.h[0].size, 100))
        taps = sample_cir(profile, count, **target.arrays, seed=0)[0]
        phases = np.exp(-2j * np.pi * np.outer(profile.delays, self.source.frequencies))
        h = taps.reshape(-1, profile.num_taps) @ phases.astype(np.complex64)
        h = np.moveaxis(h.reshape(count, *self.h.shape[2:], -1), -1, 1)
        h = h / np.sqrt(np.mean(np.abs(h) ** 2, dtype=float))
        return h + math.sqrt(self.noise) * white_noise(h.shape) if self.noise else h

    def model_capacity(self, draws: Array) -> Array:
        # Every frequency has the same distribution, so few are needed where the draws are many.
        some = draws[:, evenly_spaced(draws.shape[1], math.ceil(4000 / len(draws)))]
        signal = np.mean(np.abs(some) ** 2, dtype=float) / (1 + self.noise)
        return capacities(some / math.sqrt(signal)).mean((0, 1))

    def errors(self, model_capacity: Array) -> Array:
        return model_capacity / self.capacity - 1

    def covariance_error(self, draws: Array) -> float:
        """The distance of the covariances over antenna pairs, relative to the source's norm.

        The square of a difference holds its sampling error. The product of two independent
        differences does not, so each side is cut in halves.
        """
        if len(self.h) < 2:
            return 0.0
        (a, b), (m, n) = _halves(self.h), _halves(draws)
        size = _overlap(a, b)
        square = size - _overlap(a, n) - _overlap(m, b) + _overlap(m, n)
        return math.sqrt(max(square, 0) / max(size, 0.5 / a.shape[1]))

    def snapshots(self, draws: Array) -> tuple[Array, Array]:
        """The source and the draws, on frequencies over which whole snapshots can be compared."""
        middle = self.h.shape[1] // 2
        some = slice(middle, middle + 1) if self.source.is_band_limited else slice(None)
        return self.h[:, some], draws[:, some]

    def effective_snapshots(self, draws: Array, has_only_rays: bool) -> float:
        """From how much more often two snapshots are near copies than two draws of the model are.

        A `has_only_rays` model has pure rays alone.
        """
        count, (h, draws) = self.source.num_snapshots, self.snapshots(draws)
        of_source = _distances(h[np.random.default_rng(2).permutation(len(h))[:600]])
        of_model = _distances(draws[:300])
        near = np.median(of_model) / 3
        if near < 1e-6:  # The model has one degree of freedom, so only the power tells them apart.
            if has_only_rays:  # A pure ray has one power, and nothing to estimate.
                return float(count)
            power = np.sum(np.abs(h) ** 2, (1, 2, 3))
            change = np.sum(np.diff(power) ** 2) / max(2 * power.var() * power.size, 1e-300)
            # The count for a first-order process whose neighbours correlate by 1 - change.
            return float(np.clip(power.size * change / max(2 - change, 1), 1, count))
        if not of_source.size:
            return 1.0
        twins, flat = (
            max(np.mean(of_source < near) - 2 * np.mean(of_model < near), 0),
            _directions(h),
        )
        # Data with fewer dimensions than the model has near pairs too. But those are not most
        # pairs, nor neighbours in time, nor mostly much nearer still.
        in_turn = np.mean(1 - np.abs(np.sum(flat[1:] * flat[:-1].conj(), 1)) ** 2 < near) > 0.5
        copies = twins > 0.3 or in_turn or np.mean(of_source < near / 5) > twins / 2
        return max(1 / (1 / count + (twins if copies else 0)), 1.0)
