"""How a link is cut up: into segments for its fading, and into frames for its FFTs."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

from .segments import TOLERANCE, Segments, max_segment_length, nodes_needed, segments_of

_FRAME_IN_LAGS = 8  # So that the overlap of frames costs an eighth at most.
_LEAST_FRAME = 256
_PRODUCT_IN_FFTS = 0.3  # The cost of a complex product, beside that of an FFT, for each point.
_PATH_IN_FFTS = 40  # And that of one path at one node, which also takes memory.


def _fft_size(least: int) -> int:
    """The least size from `least` on that is a power of 2 times 1, 3, 5 or 9."""
    return min(odd << max(math.ceil(least / odd) - 1, 0).bit_length() for odd in (1, 3, 5, 9))


@dataclass(frozen=True)
class FilterPlan:
    """Each FFT of `size` points gives `hop` samples, and a segment is a whole number of hops."""

    segments: Segments
    hop: int
    size: int


@functools.lru_cache(16)
def plan_filter(
    *,
    steps: int,
    num_lags: int,
    band_edge: float,
    num_taps: int,
    num_streams: int,
    real_dtype: str,
    is_returned: bool,
) -> FilterPlan:
    """The cheapest way to cut `steps` samples into segments, and those into FFT frames.

    Longer segments need more nodes, and shorter ones more filters. `band_edge` is the highest
    Doppler frequency in cycles per sample. `is_returned` says that the user gets the filter too.
    """
    tolerance, max_length = TOLERANCE[real_dtype], max_segment_length(band_edge)
    frame = 1 << (max(_FRAME_IN_LAGS * num_lags, _LEAST_FRAME) - 1).bit_length()
    # A cut is the length of a segment and the hop of its frames.
    cuts = [(2**n, min(2**n, frame)) for n in range(max_length.bit_length()) if 2**n < steps]
    num_hops = -(-steps // (frame - num_lags + 1))
    single_segment = num_hops * -(-steps // num_hops), -(-steps // num_hops)
    if (
        single_segment[0] <= max_length
    ):  # A filter that is returned then needs no copy to cut its end off.
        cuts = [single_segment] if is_returned else [*cuts, single_segment]

    def cost(cut: tuple[int, int]) -> float:
        length, hop = cut
        transforms = num_streams + length // hop * (1 + _PRODUCT_IN_FFTS * (num_streams + 1))
        nodes = nodes_needed(band_edge, length, tolerance)
        points = transforms * _fft_size(hop + num_lags - 1) + num_streams * num_taps * _PATH_IN_FFTS
        return -(-steps // length) * nodes * points

    length, hop = min(cuts or [(max_length, min(max_length, frame))], key=cost)
    return FilterPlan(
        segments_of(steps, length, band_edge, tolerance), hop, _fft_size(hop + num_lags - 1)
    )


def plan_grid(steps: int, band_edge: float, real_dtype: str) -> Segments | None:
    """Nodes for OFDM symbols, or None if they would not be clearly fewer than the symbols."""
    length = min(steps, max_segment_length(band_edge))
    segments = segments_of(steps, length, band_edge, TOLERANCE[real_dtype])
    return segments if 2 * len(segments.times) <= steps else None
