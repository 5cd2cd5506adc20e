"""Ways to draw fading over a window of time, and the choice between them.

Each window draws coefficients [B, P, N, L, K] together with a basis that turns the last axis into
time. The basis is None if that has been done already. `scratch` is the size of the intermediate
tensors, in complex numbers per example and link.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from .._backends import Tensor
from .._checks import Array
from .._memory import require_memory
from .._model.doppler import MAX_NODES, gauss_rule, rule_size, rule_span
from .._model.links import Links
from .._model.time_basis import time_basis
from .._tensors.products import Context, LeftFactor, RightFactor, matmul
from . import waves
from .spatial import Spatial


@dataclass(frozen=True)
class Source:
    """What every window of one channel draws from."""

    context: Context
    links: Links
    spatial: Spatial

    @property
    def width(self) -> int:
        return self.links.num_pairs * self.links.num_taps

    @property
    def one_speed(self) -> bool:
        return bool((self.links.min_doppler == self.links.max_doppler.max()).all())

    def doppler(self, random: Any, batch: Any) -> Tensor:
        """The maximum Doppler frequency in hertz: [B or 1, P or 1, 1]."""
        low, high = self.links.min_doppler[None, :, None], self.links.max_doppler[None, :, None]
        if (low == high).all():
            return self.context.constant(low if np.ptp(low) else low[:, :1], "float64")
        share = random.uniform([batch, self.links.count, 1], "float64")
        constant = self.context.constant
        return constant(low, "float64") + constant(high - low, "float64") * share

    def waves(self, doppler: Tensor, nodes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Frequencies and amplitudes of a quadrature rule, and of the plane waves if any."""
        xp = self.context.xp
        frequencies, amplitudes = doppler * self.links.spectrum.reach * nodes, xp.sqrt(weights)
        if self.spatial.has_rays:
            shift = 0 * frequencies[..., :1] + doppler * self.links.ray_cosine
            frequencies = xp.concat([frequencies, shift], -1)
            amplitudes = xp.concat([amplitudes, 0 * amplitudes[..., :1] + 1], -1)
        return frequencies, amplitudes

    def synthesise(self, draws: Tensor, frequencies: Tensor, *rest: Any) -> Tensor:
        """`waves.synthesise` on [B, P, N, L, K]."""
        xp = self.context.xp
        *shape, size = xp.shape(draws)
        flat = xp.reshape(draws, [*shape[:2], self.width, size])
        taps = waves.synthesise(self.context, flat, frequencies, *rest)
        return xp.reshape(taps, [*shape, xp.shape(taps)[-1]])


def over_time(draws: Tensor, basis: Any) -> Tensor:
    """The taps [B, P, N, L, T] from what a window drew."""
    return draws if basis is None else basis.over_columns(draws)


class Still:
    """Nothing moves, or there is one step."""

    def __init__(self, source: Source, steps: Any) -> None:
        self._source, self._steps, self.scratch = source, steps, 3 * source.width

    def draw(self, random: Any, batch: Any) -> tuple[Tensor, Any]:
        spatial = self._source.spatial
        draws = spatial.scatter(random, batch, 1)
        return (draws + spatial.rays(random, batch) if spatial.has_rays else draws), self

    def _repeat(self, x: Tensor, axis: int) -> Tensor:
        xp = self._source.context.xp
        if isinstance(self._steps, int) and self._steps == 1:
            return x
        shape = xp.shape(x)
        before, after = math.prod(shape[:axis]), math.prod(shape[axis:])
        tiled = xp.broadcast_to(xp.reshape(x, [before, 1, after]), [before, self._steps, after])
        shape[axis] = self._steps
        return xp.reshape(xp.dense(tiled), shape)

    def over_columns(self, x: Tensor) -> Tensor:
        return self._repeat(x, 4)

    def over_rows(self, x: Tensor) -> Tensor:
        return self._repeat(x, 3)


class Shared:
    """One speed for all: a real eigenbasis that is worked out once."""

    def __init__(self, source: Source, basis: Array, doppler_per_step: float) -> None:
        self._source, self._size = source, len(basis)
        if source.spatial.has_rays:
            cycles = doppler_per_step * source.links.ray_cosine * np.arange(basis.shape[1])
            basis = np.vstack([basis, np.exp(2j * np.pi * cycles)])
        self.scratch = 3 * source.width * len(basis)
        self.over_columns = RightFactor(source.context, basis)
        self.over_rows = LeftFactor(source.context, basis.T)

    def draw(self, random: Any, batch: Any) -> tuple[Tensor, Any]:
        return self._source.spatial.with_rays(random, batch, self._size), self


@dataclass(frozen=True)
class _OwnBasis:
    context: Context
    basis: Tensor  # [B or 1, P or 1, K, T]

    def over_columns(self, x: Tensor) -> Tensor:
        xp = self.context.xp
        batch, links, pairs, taps, size = xp.shape(x)
        product = matmul(xp, xp.reshape(x, [batch, links, pairs * taps, size]), self.basis)
        return xp.reshape(product, [batch, links, pairs, taps, xp.shape(self.basis)[-1]])

    def over_rows(self, x: Tensor) -> Tensor:
        return self.context.xp.transpose(self.basis, [0, 1, 3, 2])[:, :, None] @ x


class Quadrature:
    """A Gauss rule of the spectrum, scaled to each example's own speed."""

    def __init__(self, source: Source, size: int, steps: Any, rate: Any) -> None:
        self._source, self._size, self._steps, self._rate = source, size, steps, rate
        rule = gauss_rule(source.links.spectrum, size)
        self._rule = [source.context.constant(part, "float64") for part in rule]
        longest = waves.segment_length(steps, None if source.one_speed else source.width)
        self._short = isinstance(steps, int) and steps <= longest
        self.scratch = 3 * source.width * size
        if isinstance(steps, int):
            self.scratch += waves.synthesis_scratch(steps, size, source.width, source.one_speed)

    def draw(self, random: Any, batch: Any) -> tuple[Tensor, Any]:
        source, context = self._source, self._source.context
        parts = source.waves(source.doppler(random, batch) / self._rate, *self._rule)
        draws = source.spatial.with_rays(random, batch, self._size)
        if not self._short:
            return source.synthesise(draws, *parts, self._steps), None
        times = context.xp.arange(self._steps, "float64", context.like)
        return draws, _OwnBasis(context, waves.wave_basis(context, *parts, times))


class Long:
    """Many Doppler cycles: an FFT for the smooth part of the spectrum and waves for its edges."""

    def __init__(self, source: Source, steps: Any, rate: Any) -> None:
        self._source, self._steps, self._rate = source, steps, rate
        xp, links = source.context.xp, source.links
        edge = float(links.max_doppler.max()) * links.spectrum.reach / rate
        if isinstance(steps, int) and isinstance(rate, float):
            slowest = links.min_doppler.min() * links.spectrum.reach / rate * (steps - 1)
            self._all_long = bool(slowest > 1.001 * rule_span(links.spectrum, MAX_NODES))
            self._size: Any = 2 * next_fast_len(steps, real=True)
            self._half = min(math.ceil(edge * self._size), self._size // 2)
            self._wraps = math.floor(edge + 0.5)
            folds = 12 * self._half * (2 * self._wraps + 1)
            self.scratch = source.width * (4 * self._half + 2 * self._size + 3 * MAX_NODES)
            self.scratch += waves.synthesis_scratch(
                steps, MAX_NODES, source.width, source.one_speed
            )
            self.scratch += 0 if source.one_speed else folds
            require_memory(
                8 * folds,
                f"Folding a Doppler band {edge:,.0f} times as wide as the sampling_frequency",
                "Check that sampling_frequency is in hertz.",
            )
        else:
            self._all_long, self._size, self._half = False, 2 * steps, steps
            self._wraps = xp.asarray(xp.floor(xp.asarray(edge + 0.5, "float64")), "int32")

    def draw(self, random: Any, batch: Any) -> tuple[Tensor, Any]:
        source, context, steps = self._source, self._source.context, self._steps
        xp, spectrum = context.xp, source.links.spectrum
        doppler = source.doppler(random, batch) / self._rate
        edge = doppler * spectrum.reach
        cycles = edge * xp.asarray(steps - 1, "float64")
        nodes, weights = waves.edge_rule(context, spectrum, cycles, self._all_long)
        draws = source.spatial.with_rays(random, batch, xp.shape(nodes)[-1])
        edges = source.synthesise(draws, *source.waves(doppler, nodes, weights), steps)

        size, half = self._size, self._half
        powers = waves.bin_powers(context, spectrum, edge, steps, size, half, self._wraps)
        scale = xp.sqrt(powers) * xp.asarray(size, "float64")  # The inverse FFT divides by it.
        scale = xp.asarray(scale[:, :, None, None, :], context.complex)
        bins = source.spatial.scatter(random, batch, 2 * half) * scale
        return edges + waves.from_bins(context, bins, size, half, steps), None


class Traced:
    """The length or rate of the window is not known until the graph runs."""

    def __init__(self, source: Source, steps: Any, rate: Any) -> None:
        self._source, self._steps, self._rate = source, steps, rate

    def draw(self, random: Any, batch: Any) -> tuple[Tensor, Any]:
        source, steps, rate = self._source, self._steps, self._rate
        xp, spectrum = source.context.xp, source.links.spectrum
        edge = float(source.links.max_doppler.max()) * spectrum.reach / rate
        cycles = edge * xp.asarray(steps - 1, "float64")

        def taps(window: Any) -> Tensor:
            return over_time(*window.draw(random, batch))

        def first_that_fits(sizes: tuple[int, ...]) -> Tensor:
            if not sizes:
                return taps(Long(source, steps, rate))
            return xp.cond(
                cycles > rule_span(spectrum, sizes[0]),
                lambda: first_that_fits(sizes[1:]),
                lambda: taps(Quadrature(source, sizes[0], steps, rate)),
            )

        return first_that_fits((4, 24, MAX_NODES)), None


def choose_window(source: Source, steps: Any, rate: Any) -> Any:
    """The cheapest window whose autocorrelation is within 1e-4 at every lag."""
    links = source.links
    fastest = float(links.max_doppler.max())
    if fastest == 0 or (isinstance(steps, int) and steps == 1):
        return Still(source, steps)
    if not (isinstance(steps, int) and isinstance(rate, float)):
        return Traced(source, steps, rate)
    edge = fastest * links.spectrum.reach / rate
    if source.one_speed:
        basis = time_basis(links.spectrum, edge, steps)
        if basis is not None:
            return Shared(source, basis, fastest / rate)
    size = rule_size(links.spectrum, edge * (steps - 1))
    return Long(source, steps, rate) if size is None else Quadrature(source, size, steps, rate)
