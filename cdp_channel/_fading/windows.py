"""The ways to draw fading over a window of time, and the choice between them.

Each draws a few Gaussian coefficients for every tap and antenna pair, and pairs them with
functions of time such that their sum has the autocorrelation of the Doppler spectrum.

- At rest, or for one step, there is no expansion.
- With one speed for all, the functions are a real eigenbasis, cached for each length and rate.
- With speeds that differ, they are a Gauss rule of the spectrum with 2 to 256 nodes, scaled to each
  example's speed.
- Beyond that, an FFT gives the smooth part of the spectrum and waves give its two edges, at about 4
  functions per cycle. So the cost stays nearly linear in the length. From a tolerance of 1e-4 up it
  takes over at 112 functions, or about 32 cycles.

The tolerance holds down to 2e-13. The Gaussian spectrum is cut at five deviations, and is held to
that. A spectrum wider than the sampling frequency aliases as it should. If the length or rate is a
symbolic tensor, the graph chooses among a few fixed numbers of functions as it runs. That is as
accurate, but slower, and takes the whole batch at once.
"""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np
from scipy.fft import next_fast_len

from .._array import Array
from .._backends import Size, Tensor
from .._memory import require_memory
from .._model.links import Links
from .._tensors.arguments import are_static, is_one
from .._tensors.context import Context
from . import spectrum_split, waves
from .coefficients import CoefficientSampler
from .eigenbasis import eigenbasis
from .gauss_rules import gauss_rule, max_nodes, rule_size, rule_span
from .segments import Segments, max_segment_length
from .time_bases import ConstantBasis, Drawn, MatrixBasis, from_waves, over_time

_COPIES = 3  # Of the coefficients while they are drawn: white, correlated and transposed.
_LEAST_RANK = 1
_SYMBOLIC_RANKS = (4, 24)  # And the largest.


class Window(Protocol):
    """A way to draw one length of fading at one sampling frequency."""

    scratch: int  # Complex numbers in the intermediate tensors, for each example and link.

    def draw(self, sampler: CoefficientSampler) -> Drawn: ...


def choose_window(
    context: Context,
    links: Links,
    steps: Size,
    sampling_frequency: Any,
    segments: Segments | None = None,
) -> Window:
    """The cheapest window whose autocorrelation is within the spectrum's tolerance at every lag.

    With `segments` it gives only their nodes, from the very same random numbers.
    """
    if links.band_edge == 0 or is_one(steps):
        return StaticWindow(context, links, steps if segments is None else len(segments.times))
    if links.has_only_paths:  # One wave stands for the scatter that is not there.
        return QuadratureWindow(context, links, _LEAST_RANK, steps, sampling_frequency, segments)
    if not are_static(steps, sampling_frequency):
        return SymbolicWindow(steps, sampling_frequency)
    band_edge = links.band_edge / sampling_frequency  # Cycles per step.
    times = None if segments is None else segments.times
    basis = eigenbasis(links.spectrum, band_edge, steps, times) if links.shares_waves else None
    if basis is not None:
        seconds = (np.arange(steps) if times is None else times) / sampling_frequency
        return EigenbasisWindow(context, links, basis, seconds)
    rank = rule_size(links.spectrum, band_edge * (steps - 1))
    if rank is None:
        return FFTWindow(context, links, steps, sampling_frequency, segments)
    return QuadratureWindow(context, links, rank, steps, sampling_frequency, segments)


class StaticWindow:
    """Nothing moves, or there is one step."""

    def __init__(self, context: Context, links: Links, steps: Size) -> None:
        self._basis = ConstantBasis(context.xp, steps)
        self.scratch = _COPIES * links.coefficients_per_link

    def draw(self, sampler: CoefficientSampler) -> Drawn:
        coefficients = sampler.scatter(1)
        if sampler.links.has_rays:
            coefficients = coefficients + sampler.rays()
        return coefficients, self._basis


class EigenbasisWindow:
    """One speed for all: a real eigenbasis of the autocorrelation, which is worked out once."""

    def __init__(self, context: Context, links: Links, basis: Array, seconds: Array) -> None:
        self._rank = len(basis)
        if links.has_rays:
            cycles = links.max_doppler[0] * links.ray_cosines[:, None] * seconds
            basis = np.vstack([basis, np.exp(2j * np.pi * cycles)])
        self._basis = MatrixBasis(context, basis)
        self.scratch = _COPIES * links.coefficients_per_link * len(basis)

    def draw(self, sampler: CoefficientSampler) -> Drawn:
        return sampler.scatter_and_rays(self._rank), self._basis


class QuadratureWindow:
    """The `rank` waves of a Gauss rule of the spectrum, scaled to each example's own speed."""

    def __init__(
        self,
        context: Context,
        links: Links,
        rank: int,
        steps: Size,
        sampling_frequency: Any,
        segments: Segments | None = None,
    ) -> None:
        self._rank, self._steps, self._segments = rank, steps, segments
        self._sampling_frequency = sampling_frequency
        nodes, weights = gauss_rule(links.spectrum, rank)
        self._rule = context.constant(nodes, "float64"), context.constant(weights, "float64")
        per_link = links.coefficients_per_link
        num_waves = rank + max(links.ray_cosines.size - 1, 0)
        self.scratch = _COPIES * per_link * num_waves
        if isinstance(steps, int):
            counted = num_waves if links.has_paths else rank
            self.scratch += waves.synthesis_scratch(steps, counted, per_link, links.shares_waves)

    def draw(self, sampler: CoefficientSampler) -> Drawn:
        max_doppler = sampler.max_doppler() / self._sampling_frequency
        frequencies, amplitudes = sampler.waves(max_doppler, *self._rule)
        coefficients = sampler.scatter_and_rays(self._rank)
        return from_waves(
            sampler.context, coefficients, frequencies, amplitudes, self._steps, self._segments
        )


class FFTWindow:
    """Many Doppler cycles: an FFT for the smooth part of the spectrum, and waves for its edges.

    The FFT is twice as long as the window, so that its period does not show.
    """

    def __init__(
        self,
        context: Context,
        links: Links,
        steps: Size,
        sampling_frequency: Any,
        segments: Segments | None = None,
    ) -> None:
        self._steps, self._sampling_frequency, self._segments = steps, sampling_frequency, segments
        xp, band_edge = context.xp, links.band_edge / sampling_frequency
        if not are_static(steps, sampling_frequency):
            wraps = xp.asarray(xp.floor(xp.asarray(band_edge + 0.5, "float64")), "int32")
            self._bins = spectrum_split.Bins(fft_size=2 * steps, per_side=steps, wraps=wraps)
            self._all_long, self.scratch = False, 0
            return
        slowest = links.min_doppler.min() * links.spectrum.reach / sampling_frequency * (steps - 1)
        self._all_long = bool(
            slowest > 1.001 * rule_span(links.spectrum, max_nodes(links.spectrum))
        )
        multiple = max(max_segment_length(band_edge), 2)  # So that any segment divides the FFT.
        fft_size = multiple * next_fast_len(-(-2 * steps // multiple), real=True)
        per_side = min(math.ceil(band_edge * fft_size), fft_size // 2)
        self._bins = spectrum_split.Bins(fft_size, per_side, wraps=math.floor(band_edge + 0.5))
        folding = spectrum_split.FOLD_TENSORS * 2 * per_side * (2 * self._bins.wraps + 1)
        per_link = links.coefficients_per_link
        self.scratch = per_link * (
            4 * per_side + 2 * fft_size + _COPIES * max_nodes(links.spectrum)
        )
        self.scratch += waves.synthesis_scratch(
            steps, max_nodes(links.spectrum), per_link, links.shares_waves
        )
        if not links.has_one_speed:
            self.scratch += folding
        require_memory(
            8 * folding,
            f"Folding a Doppler band {band_edge:,.0f} times as wide as the sampling_frequency",
            "Check that sampling_frequency is in hertz.",
        )

    def draw(self, sampler: CoefficientSampler) -> Drawn:
        context, xp, spectrum = sampler.context, sampler.context.xp, sampler.links.spectrum
        steps, segments, bins = self._steps, self._segments, self._bins
        max_doppler = sampler.max_doppler() / self._sampling_frequency
        band_edge = max_doppler * spectrum.reach

        cycles = band_edge * xp.asarray(steps - 1, "float64")
        nodes, weights = spectrum_split.edge_rule(context, spectrum, cycles, self._all_long)
        coefficients = sampler.scatter_and_rays(xp.shape(nodes)[-1])
        edge_waves = sampler.waves(max_doppler, nodes, weights)
        edges = over_time(*from_waves(context, coefficients, *edge_waves, steps, segments))

        powers = spectrum_split.bin_powers(context, spectrum, band_edge, steps, bins)
        scale = xp.sqrt(powers) * xp.asarray(bins.fft_size, "float64")  # The IFFT divides by it.
        scale = xp.asarray(scale[:, :, None, None], context.complex_dtype)
        values = sampler.scatter(2 * bins.per_side) * scale
        if segments is None:
            return edges + spectrum_split.sum_bins(context, values, bins, steps), None
        return edges + spectrum_split.sum_bins_at_nodes(context, values, bins, segments), None


class SymbolicWindow:
    """The length or the sampling frequency is a tensor, so the graph chooses when it runs."""

    scratch = 0

    def __init__(self, steps: Size, sampling_frequency: Any) -> None:
        self._steps, self._sampling_frequency = steps, sampling_frequency

    def draw(self, sampler: CoefficientSampler) -> Drawn:
        context, links = sampler.context, sampler.links
        steps, sampling_frequency = self._steps, self._sampling_frequency
        cycles = links.band_edge / sampling_frequency * context.xp.asarray(steps - 1, "float64")

        def first_that_fits(ranks: tuple[int, ...]) -> Tensor:
            if not ranks:
                return FFTWindow(context, links, steps, sampling_frequency).draw(sampler)[0]
            window = QuadratureWindow(context, links, ranks[0], steps, sampling_frequency)
            return context.xp.cond(
                cycles > rule_span(links.spectrum, ranks[0]),
                lambda: first_that_fits(ranks[1:]),
                lambda: over_time(*window.draw(sampler)),
            )

        return first_that_fits((*_SYMBOLIC_RANKS, max_nodes(links.spectrum))), None
