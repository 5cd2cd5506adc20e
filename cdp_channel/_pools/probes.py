"""A channel as a pool knows it: its matrices at a few probes, as a function of white numbers.

There are enough probes that a fade which is bad on all of them is bad over the link's whole grid.
With fewer, a pool would find fades that are bad on the probes alone.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._array import Array
from .._backends import Random, numpy_ops
from .._fading.generator import FadingGenerator
from .._fading.projections import Subcarriers
from .._fading.rays import MADE_UP, num_keys
from .._fading.realization import Realization
from .._fading.segments import Segments, max_segment_length, segments_of
from .._fading.start import continue_track, realize, start_track
from .._fading.white import MAX_WHITE_NUMBERS, Extent, WhiteNumbers
from .._model.links import Links
from .._tensors.context import Context
from .fades import Fades

_MAX_ENTRIES = 2**19  # Of one example's matrices.
_LEAST_FREQUENCIES, _FREQUENCIES_PER_CYCLE = 6, 1.5
_NEARLY_ALL = 1.5  # If there are no more subcarriers than this many probes, all are taken.
_UNSEEN_CHANGE = 0.004  # The rms change over time, for unit power, that the probes may miss.
_MAX_STEPS, _MAX_SUBCARRIERS = 64, 1024  # Of a draw, to which the probes are interpolated.
_PLACES_PER_PROBE = 8  # In a band without subcarriers.
_COST_OF_RAYS = 3.0  # Beside that of Gaussian taps.
_CHOICES_PER_LINK = 2  # A block starts with the numbers that pick each link's member.


class _Draw(NamedTuple):
    extent: Extent
    segments: Segments | None  # Its probes in time. None stands for every step.
    times: Array  # [probes, steps]


def _draw_of(links: Links, extent: Extent) -> _Draw:
    steps, band_edge = extent.steps, links.shifted_band_edge / extent.sampling_frequency
    places = np.rint(np.linspace(0, steps - 1, min(steps, _MAX_STEPS))).astype(int)
    length = min(steps, max_segment_length(band_edge))
    found = segments_of(steps, length, band_edge, _UNSEEN_CHANGE)
    if len(found.times) >= steps:
        return _Draw(extent, None, np.arange(steps)[:, None] == places)
    order = np.argsort(found.nodes)
    segments = Segments(steps, found.nodes[order], found.weights[order])
    is_in = np.arange(segments.count)[:, None, None] == places // length
    return _Draw(
        extent, segments, (is_in * segments.weights[:, places % length]).reshape(-1, len(places))
    )


class _Layout:
    """A `Random` that notes what the numbers of one example are used for."""

    def __init__(self) -> None:
        self.is_gaussian: list[bool] = []
        self.can_be_chosen = True

    def _draw(
        self, shape: Sequence[Any], dtype: str, example_axis: Any, is_gaussian: bool
    ) -> Array:
        self.can_be_chosen &= example_axis is not None
        self.is_gaussian += [is_gaussian] * min(math.prod(shape), MAX_WHITE_NUMBERS + 1)
        return np.full(shape, 0.5, dtype)

    def normal(self, shape: Sequence[Any], dtype: str, example_axis: Any = None) -> Array:
        return self._draw(shape, dtype, example_axis, True)

    def uniform(self, shape: Sequence[Any], dtype: str, example_axis: Any = None) -> Array:
        return self._draw(shape, dtype, example_axis, False)

    def for_block(self, index: Array) -> _Layout:
        return self


class _Block:
    """The draws that share one block of white numbers: an independent one, or those of a track."""

    def __init__(self, generator: FadingGenerator, draws: list[_Draw], grid: Subcarriers) -> None:
        self._generator, self._draws = generator, draws
        self.layout = _Layout()
        self._responses(self.layout, 1, grid)

    def responses(self, white: Array, grid: Subcarriers) -> list[Array]:
        random = WhiteNumbers(numpy_ops, lambda start, stop: white[:, start:stop], _Layout())
        return self._responses(random, len(white), grid)

    def _responses(self, random: Random, count: int, grid: Subcarriers) -> list[Array]:
        generator, extents = self._generator, [draw.extent for draw in self._draws]
        realizations: list[Realization]
        if num_sinusoids := extents[0].num_sinusoids:
            state = start_track(generator, random, count, num_sinusoids)
            realizations = [
                continue_track(generator, state, count, each.sampling_frequency, each.start)
                for each in extents
            ]
        else:
            realizations = [realize(generator, random, count, extents[0].sampling_frequency)]
        return [
            each.response(draw.extent.steps, grid, draw.segments)
            for each, draw in zip(realizations, self._draws, strict=True)
        ]


def _fades(
    generator: FadingGenerator,
    draws: list[_Draw],
    grid: Subcarriers,
    band: Callable[[], Array],
    **others: Any,
) -> Fades | None:
    """None if a fade takes more random numbers or probes than a pool can hold."""
    links = generator.links
    if (
        links.num_links * links.num_pairs * sum(len(x.times) for x in draws) * grid.size
        > _MAX_ENTRIES
    ):
        return None
    numbers = sorted({draw.extent.block for draw in draws})
    own_draws = [[i for i, x in enumerate(draws) if x.extent.block == number] for number in numbers]
    blocks = [_Block(generator, [draws[i] for i in own], grid) for own in own_draws]
    ends = np.cumsum([0, *(len(block.layout.is_gaussian) for block in blocks)]).tolist()
    if ends[-1] > MAX_WHITE_NUMBERS or not all(block.layout.can_be_chosen for block in blocks):
        return None
    columns = [slice(*pair) for pair in itertools.pairwise(ends)]
    order, scale = np.argsort(np.concatenate(own_draws)), links.mean_power**-0.5

    def matrices(white: Array) -> Array:
        found = [
            h
            for x, own in zip(blocks, columns, strict=True)
            for h in x.responses(white[:, own], grid)
        ]
        h = found[0] if len(found) == 1 else np.concatenate([found[i] for i in order], 5)
        h = h.reshape(len(white), links.num_rx * links.num_rx_ant, -1, *h.shape[5:])
        return h if abs(scale - 1) < 1e-6 else h * scale

    def for_link(white: Array) -> Array:
        table = np.zeros((len(white), numbers[-1] + 1, max(np.diff(ends))), np.float32)
        for number, own in zip(numbers, columns, strict=True):
            table[:, number, : own.stop - own.start] = white[:, own]
        return table

    is_choice = np.zeros(ends[-1], bool)
    for start in ends[:-1] if links.has_ensemble else ():
        is_choice[start : start + _CHOICES_PER_LINK * links.num_links] = True
    is_gaussian = np.concatenate([block.layout.is_gaussian for block in blocks])
    is_key = np.zeros(ends[-1], bool)
    for start in ends[:-1] if links.clusters else ():  # They are the first normal numbers.
        is_key[start + is_gaussian[start:].argmax() :][: num_keys(links)] = True
    return Fades(
        matrices=matrices,
        is_gaussian=is_gaussian & ~is_key,
        to_linear=np.where(is_key, MADE_UP, 1).astype(np.float32) if links.clusters else None,
        is_choice=is_choice,
        cost=_COST_OF_RAYS if links.clusters else 1.0,
        times=linalg.block_diag(*(draw.times for draw in draws)).astype(float),
        band=band(),
        num_receivers=links.num_rx,
        num_users=links.num_tx,
        draws=tuple(draw.times.shape[1] for draw in draws) if len(draws) > 1 else (),
        rarest_member=rarest_member(links),
        for_link=for_link,
        **others,
    )


def at_one_time(generator: FadingGenerator, grid: Subcarriers) -> Fades | None:
    """With every subcarrier as a probe, and none between them."""
    draw = _draw_of(generator.links, Extent(0, 1, 1.0, None, None))
    return _fades(generator, [draw], grid, lambda: np.empty((grid.size, 0)))


def _band_of(links: Links, extent: Extent) -> tuple[Subcarriers, Subcarriers]:
    """The probes, and the subcarriers to which they are interpolated."""
    bandwidth = extent.bandwidth or 1.0
    cycles = bandwidth * delay_span(links)
    count = 1 + 2 * math.ceil((_LEAST_FREQUENCIES + _FREQUENCIES_PER_CYCLE * cycles - 1) / 2)
    size = extent.num_frequencies or _PLACES_PER_PROBE * count
    dense = Subcarriers(min(size, _MAX_SUBCARRIERS), bandwidth / min(size, _MAX_SUBCARRIERS))
    count = size if size <= _NEARLY_ALL * count else count  # An odd number of them is centred.
    return Subcarriers(count, bandwidth / count) if cycles else Subcarriers(1, bandwidth), dense


def probes_of(links: Links, extent: Extent) -> tuple[Subcarriers, Segments | None]:
    """Those of one draw, as `Realization.response` takes them."""
    return _band_of(links, extent)[0], _draw_of(links, extent).segments


def over_extents(
    links: Links, extents: Sequence[Extent], is_normalized: bool | None
) -> Fades | None:
    """The draws of one call, as one fade with a longer axis of time."""
    widest = max(extents, key=lambda extent: extent.bandwidth or 0.0)
    grid, dense = _band_of(links, widest)
    return _fades(
        FadingGenerator(Context(numpy_ops, "float32"), links),
        [_draw_of(links, extent) for extent in extents],
        grid,
        lambda: _interpolation(links, grid, dense),
        has_subcarriers=dense.size == widest.num_frequencies,
        is_normalized=is_normalized,
    )


def _interpolation(links: Links, probes: Subcarriers, dense: Subcarriers) -> Array:
    """[probes, subcarriers], by least squares over the delays that the channel has."""
    if probes.size == 1:
        return np.ones((1, dense.size))
    used = links.table["powers"] > 0
    delays, context = np.unique(links.table["delays"][used]), Context(numpy_ops, "float64")
    if links.delay_spread_range is not None or len(delays) > _PLACES_PER_PROBE * probes.size:
        first, last = delays[0], delays[-1] * _most_stretch(links).max()
        delays = np.linspace(
            0 if links.delay_spread_range else first, last, _PLACES_PER_PROBE * probes.size
        )
    known, wanted = (grid.matrix(context, delays) for grid in (probes, dense))
    return np.linalg.lstsq(known, wanted, rcond=1e-6)[0]


def _most_stretch(links: Links) -> Array:
    """By how much a range of delay spreads may lengthen each profile."""
    spreads = links.table.delay_spreads
    if links.delay_spread_range is None:
        return np.ones_like(spreads)
    return links.delay_spread_range[1].max() / np.where(spreads > 0, spreads, np.inf)


def delay_span(links: Links) -> float:
    """The most seconds between the first and the last tap of any draw."""
    delays = np.ma.masked_where(links.table["powers"] == 0, links.table["delays"])
    return float(np.max((delays.max(1) - delays.min(1)).filled(0) * _most_stretch(links)))


def rarest_member(links: Links) -> float:
    """The least probability of any member of the channel's ensembles, or 1 if it has none."""
    return float(links.weights[links.weights > 0].min())
