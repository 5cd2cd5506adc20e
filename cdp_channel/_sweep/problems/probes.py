"""The channel matrices that white numbers give, at a few points of a link's grid."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._array import Array
from ..._backends import numpy_ops
from ..._fading.generator import FadingGenerator
from ..._fading.projections import Subcarriers
from ..._fading.realization import realize
from ..._fading.segments import Segments, max_segment_length, segments_of
from ..._fading.white import Extent, WhiteNumbers
from ..._model.links import Links
from ..._tensors.context import Context

_CHUNK_BYTES = 2**22  # Of the matrices that are made at once.
_MAX_ENTRIES = 2**19  # Of one example's matrices.
_LEAST_FREQUENCIES, _FREQUENCIES_PER_CYCLE = 6, 1.5
_UNSEEN_CHANGE = 0.05  # The rms change over time, for unit power, that the probes may miss.


class Probes:
    """`width` white numbers for each example give its channel on `subcarriers` at some steps.

    `width` is None if a fade takes more random numbers or probes than a pool can hold.
    """

    def __init__(
        self,
        generator: FadingGenerator,
        subcarriers: Subcarriers,
        steps: int = 1,
        sampling_frequency: float = 1.0,
        segments: Segments | None = None,
    ) -> None:
        self._generator, self._sampling_frequency = generator, sampling_frequency
        self._view = steps, subcarriers, segments
        self.links = links = generator.links
        num_probes = subcarriers.size * (steps if segments is None else len(segments.times))
        entries = links.num_links * links.num_pairs * num_probes
        self.width: int | None = None
        self._chunk_size = max(_CHUNK_BYTES // (generator.context.itemsize * entries), 1)
        if entries <= _MAX_ENTRIES:
            self.width = self._count_white_numbers()

    def _count_white_numbers(self) -> int | None:
        stops = [0]

        def columns(start: int, stop: int) -> Array:
            stops.append(stop)
            return np.ones((1, stop - start), np.float32)

        rng = np.random.default_rng(0)
        before = rng.bit_generator.state
        self._from_columns(columns, 1, rng)
        return max(stops) if rng.bit_generator.state == before else None

    def _from_columns(self, columns: Callable[[int, int], Array], count: int, rng: Any) -> Array:
        random = WhiteNumbers(numpy_ops, columns, numpy_ops.NumpyRandom(rng))
        h = realize(self._generator, random, count, self._sampling_frequency).response(*self._view)
        return h.reshape(*h.shape[:3], h.shape[3] * h.shape[4], -1)

    def matrices(self, white: Array) -> Array:
        """[examples, num_rx, N_r, num_tx N_t, probes]."""
        return self._from_columns(lambda start, stop: white[:, start:stop], len(white), None)

    def apply(self, function: Callable[[Array], Array], white: Array) -> Array:
        """`function(matrices)` for each example, in chunks that stay in the cache."""
        chunks = np.array_split(white, math.ceil(len(white) / self._chunk_size))
        return np.concatenate([function(self.matrices(chunk)) for chunk in chunks])


def probes_over(links: Links, extent: Extent) -> Probes:
    """Enough probes that a fade which is bad on all of them is bad over the whole extent.

    With fewer, the pool would find fades that are bad on the probes alone.
    """
    band_edge = links.band_edge / extent.sampling_frequency
    length = min(extent.steps, max_segment_length(band_edge))
    segments: Segments | None = segments_of(extent.steps, length, band_edge, _UNSEEN_CHANGE)
    if segments is not None and len(segments.times) >= extent.steps:
        segments = None
    bandwidth = extent.bandwidth or 1.0
    cycles = bandwidth * delay_span(links)
    count = math.ceil(_LEAST_FREQUENCIES + _FREQUENCIES_PER_CYCLE * cycles) if cycles else 1
    count = min(count, extent.num_frequencies or count)
    generator = FadingGenerator(Context(numpy_ops, "float32"), links)
    subcarriers = Subcarriers(count, bandwidth / count)
    return Probes(generator, subcarriers, extent.steps, extent.sampling_frequency, segments)


def delay_span(links: Links) -> float:
    """The most seconds between the first and the last tap of any draw."""
    delays = np.ma.masked_where(links.table["powers"] == 0, links.table["delays"])
    spans, spreads = (delays.max(1) - delays.min(1)).filled(0), links.table.delay_spreads
    if links.delay_spread_range is not None:
        spans = spans * links.delay_spread_range[1].max() / np.where(spreads > 0, spreads, np.inf)
    return float(spans.max())


def rarest_member(links: Links) -> float:
    """The least probability of any member of the channel's ensembles, or 1 if it has none."""
    return float(links.weights[links.weights > 0].min())
