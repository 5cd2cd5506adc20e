"""The delays and powers of independent taps, and a noise floor, by maximum likelihood.

The covariance over subcarriers is modelled as `C = E diag(p) Eᴴ + noise I`. Taps are added where
they raise the likelihood most, and all are then moved together. Gaps in the band need no care,
and delays are not tied to a grid.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ..._array import Array
from ..._model.correlation import adjoint
from ..._model.delay_spread import rms_spread
from ..data.band import FLOOR, Band, Covariance, shows_power

MAX_FITTED_TAPS = 96
_MIN_GAIN = 12.0  # Log-likelihood. Noise alone gives a tap this much about once in 10⁶ tries.
_WEAKEST = 1e-5
_MERGE = 0.1  # Taps closer than this share of the resolution become one.
_FIRST_ARRIVAL = 0.1  # Of the strongest delay's power.
_NARROWER = 0.9  # The share of the spread that an earlier start must leave. It was tuned.
_MOST_TRIED = 1024  # Delays.
_MOST_STALLS = 3  # Rounds that add no tap.


@dataclass(frozen=True)
class FoundTaps:
    """Delays in units of the resolution, with powers and noise on the scale of the data."""

    delays: Array
    powers: Array
    noise: float

    def estimator(self, band: Band) -> Array:
        """`C⁻¹ E` [subcarriers, taps]. Its columns pick the taps out of a response."""
        return self.solve(band)[1]

    def solve(self, band: Band) -> tuple[Array, Array, Array]:
        waves = band.waves(self.delays)
        core = adjoint(waves) @ waves + np.diag(self.noise / self.powers)
        return waves, waves @ np.linalg.inv(core) / self.powers, core


def _cost(x: Array, band: Band, data: Covariance, scale: Array) -> tuple[float, Array]:
    """`log det C + tr(C⁻¹ S)` and its gradient in the delays and the logs of the powers."""
    count = len(x) // 2
    taps = FoundTaps(x[:count] / scale, np.exp(x[count:-1]), float(np.exp(x[-1])))
    waves, estimator, core = taps.solve(band)
    p, noise, size = taps.powers, taps.noise, data.size

    def inverse(v: Array) -> Array:
        return (v - (estimator * p) @ (adjoint(waves) @ v)) / noise

    seen = data.times(estimator)
    misfit = (data.trace - (waves.conj() * seen).real.sum(0) @ p) / noise
    log_det = (size - count) * np.log(noise) + np.log(p).sum() + np.linalg.slogdet(core)[1]
    pull = estimator - inverse(seen)
    by_power = p * (waves.conj() * pull).real.sum(0)
    by_delay = -4 * np.pi * p * (band.frequencies @ (waves.conj() * pull).imag)
    by_noise = size - misfit - by_power.sum()  # Scaling all of C has a known gradient.
    return float(log_det + misfit), np.r_[by_delay / scale, by_power, by_noise]


def _optimised(taps: FoundTaps, band: Band, data: Covariance, iterations: int) -> FoundTaps:
    count, level = taps.delays.size, data.trace / data.size
    # The likelihood is sharper in the delay of a strong tap, so that is measured more finely.
    scale = np.sqrt(1 + data.size * taps.powers / taps.noise)
    start = np.r_[taps.delays * scale, np.log(taps.powers), np.log(taps.noise)]
    bounds: list[Any] = [
        ((d - 1) * s, (d + 1) * s) for d, s in zip(taps.delays, scale, strict=True)
    ]
    bounds += [np.log([1e-10 * level, 2 * level])] * count + [np.log([FLOOR * level, 2 * level])]
    options = {"maxiter": iterations, "ftol": 1e-11}
    x = minimize(
        _cost, start, (band, data, scale), "L-BFGS-B", True, bounds=bounds, options=options
    ).x
    return FoundTaps(x[:count] / scale, np.exp(x[count:-1]), float(np.exp(x[-1])))


def _gain(ratio: Array) -> Array:
    """The log-likelihood per observation that a tap adds where data exceeds model by `ratio`."""
    ratio = np.maximum(ratio, 1)
    return ratio - 1 - np.log(ratio)


def _pruned(taps: FoundTaps, band: Band, data: Covariance, observations: int) -> FoundTaps:
    order = np.argsort(taps.delays)
    delays, powers = taps.delays[order], taps.powers[order]
    group = np.r_[0, np.cumsum(np.diff(delays) > _MERGE)]
    total = np.bincount(group, powers)
    taps = FoundTaps(np.bincount(group, powers * delays) / total, total, taps.noise)
    while taps.delays.size > 1:
        waves, estimator, _ = taps.solve(band)
        model = (waves.conj() * estimator).real.sum(0)
        found = (estimator.conj() * data.times(estimator)).real.sum(0)
        gains = observations * _gain(found / model / np.maximum(1 - taps.powers * model, 1e-15))
        gains[taps.powers < _WEAKEST * taps.powers.sum()] = 0
        if gains.min() >= _MIN_GAIN:
            break
        keep = np.arange(gains.size) != gains.argmin()
        taps = FoundTaps(taps.delays[keep], taps.powers[keep], taps.noise)
    return taps


def _candidates(taps: FoundTaps, band: Band, data: Covariance, grid: Array) -> tuple[Array, Array]:
    """For a new tap at each delay of `grid`: its gain per observation, and its power."""
    waves, estimator, _ = taps.solve(band)
    ratios, models = [], []
    for part in np.array_split(grid, 1 + grid.size * data.size // 2**20):
        trial = band.waves(part)
        whitened = (trial - (estimator * taps.powers) @ (adjoint(waves) @ trial)) / taps.noise
        models.append((trial.conj() * whitened).real.sum(0))
        ratios.append((whitened.conj() * data.times(whitened)).real.sum(0) / models[-1])
    ratio = np.concatenate(ratios)
    return _gain(ratio), (ratio - 1) / np.concatenate(models)


def _search_grid(band: Band, data: Covariance, is_aligned: bool) -> Array:
    """Delays worth trying: one period, which starts an eighth before the first strong arrival.

    Weak taps may come earlier still, and would then wrap to its end. So the period starts just
    before the delay 0 if the taps then spread less. Aligned snapshots have their peak at 0.
    """
    power, tapered = band.delay_power(data.rows), band.tapered_power(data.rows)
    period = np.arange(int(band.period / band.step))
    around = period - period.size // 4
    around += around[power[around % band.size].argmax()]
    near_peak = power[around % band.size]
    first = around[np.argmax(near_peak >= _FIRST_ARRIVAL * near_peak.max())]
    starts = first - period.size // 8, -int(period.size * (0.4 if is_aligned else 1 / 16))
    shown = tapered.astype(float) * shows_power(tapered) + 1e-300
    usual, early = (rms_spread(period, shown[(start + period) % band.size]) for start in starts)
    grid_indices = period + starts[early < _NARROWER * usual]
    power = power[grid_indices % band.size]
    worthwhile = power >= np.sort(power)[-min(_MOST_TRIED, power.size)]
    return grid_indices[worthwhile] * band.step


def find_taps(band: Band, data: Covariance, observations: int, is_aligned: bool) -> FoundTaps:
    """The taps that `observations` independent snapshots give evidence for, by rising delay."""
    grid, limit = _search_grid(band, data, is_aligned), min(MAX_FITTED_TAPS, data.size - 1)
    taps = FoundTaps(np.zeros(0), np.zeros(0), data.trace / data.size)
    stalls = 0
    while taps.delays.size < limit and stalls < _MOST_STALLS:
        gains, powers = _candidates(taps, band, data, grid)
        if taps.delays.size:
            gains[np.abs(grid[:, None] - taps.delays).min(1) < 2 * _MERGE] = 0
            gains[(observations * gains < _MIN_GAIN) | (powers < _WEAKEST * taps.powers.sum())] = 0
            if not gains.any():
                break
        # Several at once, if they are of a size and far enough apart not to be sidelobes.
        new: list[int] = []
        least, before = gains.max() / 4, taps.delays.size
        while not new or (gains.max() > least and len(new) < min(1 + before // 3, limit - before)):
            new.append(int(gains.argmax()))
            gains[np.abs(grid - grid[new[-1]]) < 2] = 0
        added = np.maximum(powers[new], 1e-9 * taps.noise)
        taps = FoundTaps(np.r_[taps.delays, grid[new]], np.r_[taps.powers, added], taps.noise)
        taps = _pruned(_optimised(taps, band, data, 40), band, data, observations)
        if taps.delays.size <= before:
            stalls += 1
    for _ in range(2):
        taps = _optimised(_pruned(taps, band, data, observations), band, data, 200)
    order = np.argsort(taps.delays)
    basis = np.linalg.qr(band.waves(taps.delays))[0]
    outside = data.trace - (basis.conj() * data.times(basis)).real.sum()
    at_floor = taps.noise < 1.01 * FLOOR * data.trace / data.size
    noise = min(max(outside, 0) / (data.size - order.size), taps.noise) if at_floor else taps.noise
    return FoundTaps(taps.delays[order], taps.powers[order], noise)
