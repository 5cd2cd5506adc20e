"""Ways to draw fading over a window of time, and the choice between them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from einops import rearrange
from scipy.fft import next_fast_len

from .._array import Array
from .._backends import Size, Tensor
from .._memory import require_memory
from .._model.links import Links
from .._tensors.context import Context
from .._tensors.products import LeftFactor, RightFactor, matmul
from . import waves
from .coefficients import CoefficientSampler
from .gauss_rules import MAX_NODES, gauss_rule, rule_size, rule_span
from .segments import Segments, longest
from .time_basis import time_basis

_COPIES = 3  # Of the coefficients while they are drawn: white, correlated and transposed.
_TRACED_RANKS = (4, 24, MAX_NODES)


class TimeBasis(Protocol):
    """Turns K coefficients into T steps."""

    def over_columns(self, x: Tensor, /) -> Tensor:
        """[B, P, N, ., K] as [B, P, N, ., T]."""

    def over_rows(self, x: Tensor, /) -> Tensor:
        """[B, P, N, K, .] as [B, P, N, T, .]."""


class Window(Protocol):
    """A way to draw one length of fading at one rate."""

    scratch: int  # Complex numbers in the intermediate tensors, for each example and link.

    def draw(self, sampler: CoefficientSampler) -> tuple[Tensor, TimeBasis | None]:
        """Coefficients [B, P, N, L, K] and their basis, or the taps themselves and None."""


def over_time(draws: Tensor, basis: TimeBasis | None) -> Tensor:
    """The taps [B, P, N, L, T] from what a window drew."""
    return draws if basis is None else basis.over_columns(draws)


@dataclass(frozen=True)
class _Turned:
    """A basis times phasors [P, T]."""

    basis: TimeBasis
    turns: Tensor

    def over_columns(self, x: Tensor) -> Tensor:
        return self.basis.over_columns(x) * self.turns[:, None, None]

    def over_rows(self, x: Tensor) -> Tensor:
        return self.basis.over_rows(x) * self.turns[:, None, :, None]


def shifted(
    context: Context,
    links: Links,
    draws: Tensor,
    basis: TimeBasis | None,
    steps: Size,
    sampling_frequency: Any,
    segments: Segments | None,
) -> tuple[Tensor, TimeBasis | None]:
    """What a window drew, with each link's Doppler shift."""
    if not links.doppler_shifts.any():
        return draws, basis
    xp, constant = context.xp, context.constant
    times = (
        xp.arange(steps, "float64", context.like)
        if segments is None
        else constant(segments.times, "float64")
    )
    turns = context.phasor(
        constant(links.doppler_shifts[:, None], "float64") / sampling_frequency * times
    )
    return (draws * turns[:, None, None], None) if basis is None else (draws, _Turned(basis, turns))


class StaticWindow:
    """Nothing moves, or there is one step."""

    def __init__(self, context: Context, links: Links, steps: Size) -> None:
        self._context, self._steps, self.scratch = (
            context,
            steps,
            _COPIES * links.coefficients_per_link,
        )

    def draw(self, sampler: CoefficientSampler) -> tuple[Tensor, TimeBasis]:
        draws = sampler.scatter(1)
        return (draws + sampler.rays() if sampler.links.has_rays else draws), self

    def _repeat(self, x: Tensor, axis: int) -> Tensor:
        xp = self._context.xp
        if isinstance(self._steps, int) and self._steps == 1:
            return x
        shape = xp.shape(x)
        before, after = math.prod(shape[:axis]), math.prod(shape[axis:])
        tiled = xp.broadcast_to(xp.reshape(x, [before, 1, after]), [before, self._steps, after])
        shape[axis] = self._steps
        return xp.reshape(xp.contiguous(tiled), shape)

    def over_columns(self, x: Tensor) -> Tensor:
        return self._repeat(x, 4)

    def over_rows(self, x: Tensor) -> Tensor:
        return self._repeat(x, 3)


class EigenbasisWindow:
    """One speed for all: a real eigenbasis that is worked out once."""

    def __init__(self, context: Context, links: Links, basis: Array, seconds: Array) -> None:
        self._size = len(basis)
        if links.has_rays:
            cycles = links.max_doppler[0] * links.ray_cosines[:, None] * seconds
            basis = np.vstack([basis, np.exp(2j * np.pi * cycles)])
        self.scratch = _COPIES * links.coefficients_per_link * len(basis)
        self.over_columns = RightFactor(context, basis)
        self.over_rows = LeftFactor(context, basis.T)

    def draw(self, sampler: CoefficientSampler) -> tuple[Tensor, TimeBasis]:
        return sampler.with_rays(self._size), self


@dataclass(frozen=True)
class WaveBasis:
    """Waves whose frequencies may differ from one example and link to the next."""

    context: Context
    basis: Tensor  # [B or 1, P or 1, K, T]

    def over_columns(self, x: Tensor) -> Tensor:
        xp = self.context.xp
        batch, links, pairs, taps, size = xp.shape(x)
        product = matmul(xp, xp.reshape(x, [batch, links, pairs * taps, size]), self.basis)
        return xp.reshape(product, [batch, links, pairs, taps, xp.shape(self.basis)[-1]])

    def over_rows(self, x: Tensor) -> Tensor:
        basis = rearrange(self.basis, "batch link wave step -> batch link 1 step wave")
        return self.context.xp.product(basis, x)


def over_waves(
    context: Context,
    draws: Tensor,
    frequencies: Tensor,
    amplitudes: Tensor,
    steps: Size,
    segments: Segments | None,
    start: Tensor = 0.0,
) -> tuple[Tensor, TimeBasis | None]:
    """What a window gives for coefficients of waves, from the step `start` on."""
    if segments is not None:
        times = context.constant(segments.times, "float64")
    elif isinstance(steps, int) and steps <= waves.reuse_length(
        context.xp, draws, frequencies, steps
    ):
        times = context.xp.arange(steps, "float64", context.like)
    else:
        return waves.synthesise(context, draws, frequencies, amplitudes, steps, start), None
    return draws, WaveBasis(
        context, waves.wave_basis(context, frequencies, amplitudes, start + times)
    )


class QuadratureWindow:
    """A Gauss rule of the spectrum, scaled to each example's own speed."""

    def __init__(
        self,
        context: Context,
        links: Links,
        size: int,
        steps: Size,
        sampling_frequency: Any,
        segments: Segments | None = None,
    ) -> None:
        self._segments = segments
        self._size, self._steps, self._rate = size, steps, sampling_frequency
        nodes, weights = gauss_rule(links.spectrum, size)
        self._rule = context.constant(nodes, "float64"), context.constant(weights, "float64")
        self.scratch = (
            _COPIES * links.coefficients_per_link * (size + max(links.ray_cosines.size - 1, 0))
        )
        if isinstance(steps, int):
            self.scratch += waves.synthesis_scratch(
                steps, size, links.coefficients_per_link, links.has_one_speed
            )

    def draw(self, sampler: CoefficientSampler) -> tuple[Tensor, TimeBasis | None]:
        context = sampler.context
        frequencies, amplitudes = sampler.waves(sampler.doppler() / self._rate, *self._rule)
        draws = sampler.with_rays(self._size)
        return over_waves(context, draws, frequencies, amplitudes, self._steps, self._segments)


class FFTWindow:
    """Many Doppler cycles: an FFT for the smooth part of the spectrum and waves for its edges.

    The FFT is twice as long as the window, so that its period does not show. Only the `half`
    bins on each side of 0 carry power. A band wider than the rate folds `wraps` times each way.
    """

    def __init__(
        self,
        context: Context,
        links: Links,
        steps: Size,
        sampling_frequency: Any,
        segments: Segments | None = None,
    ) -> None:
        self._steps, self._rate, self._segments, self.scratch = (
            steps,
            sampling_frequency,
            segments,
            0,
        )
        xp, edge = context.xp, links.band_edge / sampling_frequency
        if isinstance(steps, int) and isinstance(sampling_frequency, float):
            slowest = (
                links.min_doppler.min() * links.spectrum.reach / sampling_frequency * (steps - 1)
            )
            self._all_long = bool(slowest > 1.001 * rule_span(links.spectrum, MAX_NODES))
            grain = max(longest(edge), 2)  # So that any length of segment divides the size.
            self._size: Size = grain * next_fast_len(-(-2 * steps // grain), real=True)
            self._half = min(math.ceil(edge * self._size), self._size // 2)
            self._wraps = math.floor(edge + 0.5)
            folds = waves.FOLD_TENSORS * 2 * self._half * (2 * self._wraps + 1)
            self.scratch = links.coefficients_per_link * (
                4 * self._half + 2 * self._size + _COPIES * MAX_NODES
            )
            self.scratch += waves.synthesis_scratch(
                steps, MAX_NODES, links.coefficients_per_link, links.has_one_speed
            )
            self.scratch += 0 if links.has_one_speed else folds
            require_memory(
                8 * folds,
                f"Folding a Doppler band {edge:,.0f} times as wide as the sampling_frequency",
                "Check that sampling_frequency is in hertz.",
            )
        else:
            self._all_long, self._size, self._half = False, 2 * steps, steps
            self._wraps = xp.asarray(xp.floor(xp.asarray(edge + 0.5, "float64")), "int32")

    def draw(self, sampler: CoefficientSampler) -> tuple[Tensor, None]:
        context, steps, size, half = sampler.context, self._steps, self._size, self._half
        xp, spectrum = context.xp, sampler.links.spectrum
        doppler = sampler.doppler() / self._rate
        edge = doppler * spectrum.reach
        cycles = edge * xp.asarray(steps - 1, "float64")
        nodes, weights = waves.edge_rule(context, spectrum, cycles, self._all_long)
        draws = sampler.with_rays(xp.shape(nodes)[-1])
        frequencies, amplitudes = sampler.waves(doppler, nodes, weights)
        edges = over_time(
            *over_waves(context, draws, frequencies, amplitudes, steps, self._segments)
        )

        powers = waves.bin_powers(context, spectrum, edge, steps, size, half, self._wraps)
        scale = xp.sqrt(powers) * xp.asarray(size, "float64")  # The inverse FFT divides by it.
        bins = sampler.scatter(2 * half) * xp.asarray(
            scale[:, :, None, None], context.complex_dtype
        )
        if self._segments is not None:
            return edges + waves.bins_at_nodes(context, bins, size, self._segments), None
        return edges + waves.from_bins(context, bins, size, half, steps), None


class SymbolicWindow:
    """The length or rate of the window is not known until the graph runs."""

    scratch = 0

    def __init__(self, steps: Size, sampling_frequency: Any) -> None:
        self._steps, self._rate = steps, sampling_frequency

    def draw(self, sampler: CoefficientSampler) -> tuple[Tensor, None]:
        context, links, steps, sampling_frequency = (
            sampler.context,
            sampler.links,
            self._steps,
            self._rate,
        )
        cycles = links.band_edge / sampling_frequency * context.xp.asarray(steps - 1, "float64")

        def first_that_fits(sizes: tuple[int, ...]) -> Tensor:
            if not sizes:
                return over_time(
                    *FFTWindow(context, links, steps, sampling_frequency).draw(sampler)
                )
            window = QuadratureWindow(context, links, sizes[0], steps, sampling_frequency)
            return context.xp.cond(
                cycles > rule_span(links.spectrum, sizes[0]),
                lambda: first_that_fits(sizes[1:]),
                lambda: over_time(*window.draw(sampler)),
            )

        return first_that_fits(_TRACED_RANKS), None


def choose_window(
    context: Context,
    links: Links,
    steps: Size,
    sampling_frequency: Any,
    segments: Segments | None = None,
) -> Window:
    """The cheapest window whose autocorrelation is within 1e-4 at every lag.

    With `segments` it gives only the nodes of those segments, from the very same draws.
    """
    if links.band_edge == 0 or (isinstance(steps, int) and steps == 1):
        return StaticWindow(context, links, steps if segments is None else len(segments.times))
    if not (isinstance(steps, int) and isinstance(sampling_frequency, float)):
        return SymbolicWindow(steps, sampling_frequency)
    edge, times = links.band_edge / sampling_frequency, None if segments is None else segments.times
    basis = time_basis(links.spectrum, edge, steps, times) if links.has_one_speed else None
    if basis is not None:
        return EigenbasisWindow(
            context,
            links,
            basis,
            (np.arange(steps) if times is None else times) / sampling_frequency,
        )
    size = rule_size(links.spectrum, edge * (steps - 1))
    if size is None:
        return FFTWindow(context, links, steps, sampling_frequency, segments)
    return QuadratureWindow(context, links, size, steps, sampling_frequency, segments)
