"""The paths in each snapshot of a frequency response.

This is orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad 1993). Paths are added where
most power is left over delay. After each round all delays are moved together, and the gains are
found by least squares. The search ends when the strongest peak that is left could be noise, whose
level the emptiest delays show.

Paths can also fit a response by cancelling each other, and would be far too strong once they are
given new phases. So they keep a least distance, and follow the snapshot's tapered power delay
profile: a path lies only where that shows power, and is hardly stronger than it shows.

Delays are in units of the inverse bandwidth, and responses are [snapshots, antenna pairs,
subcarriers], each at unit power.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..._array import Array
from ..._model.correlation import adjoint
from ..data.band import MAIN_LOBE, Band, shows_power
from .members import MAX_PATHS

# These two were tuned on measured indoor channels.
LEAST_DISTANCE = 0.82
_MOST_ABOVE_PROFILE = 1.25

_STRAY_MARGIN = 2.0  # A path far from all others must exceed the noise by this much more.
_WEAKEST = 3e-5  # The share of a snapshot's power below which no path is looked for.
_FALSE_ALARMS = 0.01  # Paths that noise alone gives a snapshot.
_EMPTY_SHARE = 0.25  # Of the delays, which are taken to hold noise alone.
_LONGEST_MOVE = 0.25


@dataclass
class _Solution:
    """For `delays` [n, K], which are NaN where there is no path."""

    delays: Array
    gains: Array  # [n, K, pairs]
    rest: Array  # [n, pairs, subcarriers]

    def rest_power(self) -> Array:
        return np.mean(np.abs(self.rest) ** 2, (1, 2))


class Pursuit:
    """Finds paths on one band, for so many antenna pairs."""

    def __init__(self, band: Band, num_pairs: int) -> None:
        self._band, self._num_pairs = band, num_pairs
        self._turns = (-2 * np.pi * band.frequencies).astype(np.float32)
        self._most = max(min(MAX_PATHS, 3 * band.frequencies.size // 4), 1)
        noise = stats.gamma(num_pairs, scale=1 / num_pairs)  # Its power at one delay.
        self._empty_level = noise.ppf(_EMPTY_SHARE)
        self._margin = noise.isf(_FALSE_ALARMS / (2 * band.period))
        width = min(round(band.period / band.step), band.size)
        self._window = np.arange(width) - width // 4  # Around the strongest path, in grid steps.
        self._is_periodic = width == band.size

    def _window_of(self, power: Array) -> Array:
        """The grid indices [n, window] to search."""
        return self._window[power[:, self._window % self._band.size].argmax(1), None] + self._window

    def _floor(self, power: Array, is_free: Array) -> Array:
        """The mean power of noise at one delay, from the emptiest of those that are free."""
        ranks = (_EMPTY_SHARE * is_free.sum(1, keepdims=True)).astype(int)
        ordered = np.sort(np.where(is_free, power, np.inf), 1)
        return np.take_along_axis(ordered, ranks, 1)[:, 0] / self._empty_level

    def has_signal(self, h: Array) -> Array:
        """Whether each snapshot has a peak that noise would not give."""
        power = self._band.delay_power(h)
        return power.max(1) > self._margin * self._floor(power, np.ones(power.shape, bool))

    def _waves(self, delays: Array) -> tuple[Array, Array]:
        """Each path's response [n, subcarriers, K], and their Gram matrices."""
        angles = self._turns[:, None] * np.nan_to_num(delays).astype(np.float32)[:, None]
        waves = np.empty(angles.shape, np.complex64)
        waves.real, waves.imag = np.cos(angles), np.sin(angles)
        waves *= np.isfinite(delays)[:, None]
        ridge = np.float32(1e-5 * self._turns.size) * np.eye(delays.shape[1], dtype=np.float32)
        return waves, adjoint(waves) @ waves + ridge

    def _solve(self, h: Array, delays: Array) -> _Solution:
        waves, gram = self._waves(delays)
        gains = np.linalg.solve(gram, (h @ waves.conj()).swapaxes(1, 2))
        return _Solution(delays, gains, h - (waves @ gains).swapaxes(1, 2))

    def _moved(self, h: Array, now: _Solution) -> _Solution:
        """One Gauss-Newton step on all delays, for the snapshots that it improves."""
        waves, gram = self._waves(now.delays)
        slopes = waves * (1j * self._turns[:, None])
        cross = adjoint(waves) @ slopes
        outside = adjoint(slopes) @ slopes - adjoint(cross) @ np.linalg.solve(gram, cross)
        curvature = (outside * (now.gains.conj() @ now.gains.swapaxes(1, 2))).real.astype(float)
        gradient = np.sum((now.rest @ slopes.conj()).swapaxes(1, 2) * now.gains.conj(), 2).real
        damping = 0.01 * np.abs(np.einsum("nkk->nk", curvature)) + 1e-9
        curvature += damping[..., None] * np.eye(damping.shape[1])
        moves = np.linalg.solve(curvature, gradient[..., None])[..., 0]
        moves = moves.clip(-_LONGEST_MOVE, _LONGEST_MOVE)
        while (crowded := self._is_crowded(now.delays + moves) & (moves != 0)).any():
            moves[crowded] = 0
        moved = self._solve(h, now.delays + moves)
        worse = moved.rest_power() > now.rest_power()
        for name in vars(now):
            getattr(moved, name)[worse] = getattr(now, name)[worse]
        return moved

    def _distances(self, first: Array, second: Array) -> Array:
        """Delays that are one period apart look alike."""
        gaps = np.abs(first - second)
        return np.minimum(gaps, np.abs(self._band.period - gaps))

    def _is_crowded(self, delays: Array) -> Array:
        is_near = self._distances(delays[:, None], delays[..., None]) < LEAST_DISTANCE - 1e-6
        return is_near.sum(1) > 1

    def _free(self, grid: Array, delays: Array, distance: float) -> Array:
        """Which of the rising delays `grid` [n, window] are this far from all `delays` [n, K]."""
        reach = int(distance / self._band.step) + 1
        rows, paths = np.nonzero(np.isfinite(delays))
        places = (delays[rows, paths] - grid[rows, 0]) / self._band.step
        near = np.rint(places).astype(int)[:, None] + np.arange(-reach, reach + 1)
        is_near = np.abs(near - places[:, None]) * self._band.step < distance
        is_free = np.ones(grid.shape, bool)
        is_free[
            np.broadcast_to(rows[:, None], near.shape)[is_near], near[is_near] % grid.shape[1]
        ] = False
        return is_free

    def _new_delays(
        self, power: Array, grid: Array, least: Array, room: Array, count: int
    ) -> Array:
        """Up to `count` peaks above `least` that are of a size, and no sidelobes of each other."""
        each, new = np.arange(len(power)), np.full((len(power), count), np.nan)
        least = np.maximum(least, power.max(1) / 4)
        for index in range(count):
            peaks = power.argmax(1)
            is_new = (power[each, peaks] > least) & (index < room)
            new[is_new, index] = grid[each, peaks][is_new]
            power = power * self._free(grid, new[:, [index]], 2)
        return new

    def __call__(self, h: Array) -> tuple[Array, Array, Array]:
        """The gains [n, K, pairs] and delays [n, K] of the paths, and the noise power [n]."""
        band, profile = self._band, self._band.tapered_power(h)
        solution, floor = self._pursue(h, profile, self._most)
        noise = np.minimum(floor / np.sum(band.taper**2), 2 * solution.rest_power()).clip(0, 0.999)
        places = np.rint(np.nan_to_num(solution.delays) / band.step).astype(int) % band.size
        most = _MOST_ABOVE_PROFILE * np.take_along_axis(profile, places, 1)
        powers = np.maximum(np.mean(np.abs(solution.gains) ** 2, 2), 1e-30)
        solution.gains *= np.sqrt(np.minimum(most / powers, 1))[..., None]
        return solution.gains, self._unwrapped(solution), noise

    def misfit(self, h: Array) -> Array:
        """The mean power that the paths leave on each subcarrier.

        It takes few paths, as many could follow even a jump.
        """
        solution, _ = self._pursue(h, self._band.tapered_power(h), -(-self._most // 3))
        return np.mean(np.abs(solution.rest) ** 2, (0, 1))

    def _pursue(self, h: Array, profile: Array, most: int) -> tuple[_Solution, Array]:
        """At most `most` paths, and the power that noise has at one delay of the `profile`."""
        band, window = self._band, self._window_of(profile)
        has_power = shows_power(np.take_along_axis(profile, window % band.size, 1))
        grid, floor = window * band.step, np.full(len(h), np.inf)
        delays = np.full((len(h), most), np.nan)
        delays[:, 0] = grid[:, self._window == 0][:, 0]
        active = np.arange(len(h))
        while active.size:
            counts = np.isfinite(delays[active]).sum(1)
            solution = self._moved(
                h[active], self._solve(h[active], delays[active, : counts.max()])
            )
            power = band.tapered_power(solution.rest)
            power = np.take_along_axis(power, window[active] % band.size, 1)
            is_free = self._free(grid[active], solution.delays, LEAST_DISTANCE)
            floor[active] = np.minimum(floor[active], self._floor(power, is_free))
            least = np.maximum(self._margin * floor[active], _WEAKEST)
            # Far from the paths, what is left is a profile without the leakage of the band's gaps.
            is_far = self._free(grid[active], solution.delays, MAIN_LOBE)
            is_free &= np.where(is_far, power > _STRAY_MARGIN * least[:, None], has_power[active])
            at_once = 1 + int(counts.max()) // 3
            new = self._new_delays(power * is_free, grid[active], least, most - counts, at_once)
            joined = np.sort(np.hstack([solution.delays, new]), 1)[:, :most]  # NaN goes last.
            delays[active, : joined.shape[1]] = joined
            active = active[np.isfinite(new[:, 0])]
        return self._without_weak(h, delays, np.maximum(floor * self._margin, _WEAKEST) / 2), floor

    def _without_weak(self, h: Array, delays: Array, least: Array) -> _Solution:
        """Some paths only stood in for a delay that was not yet exact, and now have no power."""
        solution = self._solve(h, delays[:, : np.isfinite(delays).sum(1).max()])
        for _ in range(2):
            solution = self._moved(h, solution)
            powers = np.mean(np.abs(solution.gains) ** 2, 2)
            is_kept = powers >= np.minimum(least, powers.max(1))[:, None]
            solution = self._solve(h, np.where(is_kept, solution.delays, np.nan))
        return solution

    def _unwrapped(self, solution: _Solution) -> Array:
        """Delays are known only up to a period, so they are put where they spread least."""
        delays = np.where(
            np.isfinite(solution.delays), solution.delays, np.nanmin(solution.delays, 1)[:, None]
        )
        if not self._is_periodic:
            return delays
        period, shares = self._band.period, np.mean(np.abs(solution.gains) ** 2, 2)
        shares = (shares / shares.sum(1, keepdims=True))[:, None]
        options = (
            delays[..., None] + (delays[:, None] - delays[..., None]) % period
        )  # [n, first, K]
        means = np.sum(shares * options, 2, keepdims=True)
        best = np.sum(shares * (options - means) ** 2, 2).argmin(1)
        each = np.arange(len(delays))
        return options[each, best] - period * np.floor(means[each, best] / period + 1 / 4)
