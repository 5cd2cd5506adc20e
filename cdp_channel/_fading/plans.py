"""How a link is cut up: into segments for its fading, and into frames for its FFTs."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

from . import segments
from .segments import Segments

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
    *, steps: int, lags: int, edge: float, taps: int, streams: int, real_dtype: str, returned: bool
) -> FilterPlan:
    """The cheapest cut of `steps` samples from `streams` antennas over `taps` paths.

    Longer segments need more nodes, and shorter ones more filters.
    """
    tolerance, longest = segments.TOLERANCE[real_dtype], segments.longest(edge)
    frame = 1 << (max(_FRAME_IN_LAGS * lags, _LEAST_FRAME) - 1).bit_length()
    cuts = [(2**n, min(2**n, frame)) for n in range(longest.bit_length()) if 2**n < steps]
    hops = -(-steps // (frame - lags + 1))
    whole = hops * -(-steps // hops), -(-steps // hops)
    if whole[0] <= longest:  # A filter that is returned then needs no copy to cut its end off.
        cuts = [whole] if returned else [*cuts, whole]

    def cost(cut: tuple[int, int]) -> float:
        length, hop = cut
        transforms = streams + length // hop * (1 + _PRODUCT_IN_FFTS * (streams + 1))
        nodes = segments.nodes_needed(edge, length, tolerance)
        points = transforms * _fft_size(hop + lags - 1) + streams * taps * _PATH_IN_FFTS
        return -(-steps // length) * nodes * points

    length, hop = min(cuts or [(longest, min(longest, frame))], key=cost)
    return FilterPlan(
        segments.segments_of(steps, length, edge, tolerance), hop, _fft_size(hop + lags - 1)
    )


def plan_grid(steps: int, edge: float, real_dtype: str) -> Segments | None:
    """Nodes for OFDM symbols, or None if they would not be clearly fewer than the symbols."""
    length = min(steps, segments.longest(edge))
    at = segments.segments_of(steps, length, edge, segments.TOLERANCE[real_dtype])
    return at if 2 * len(at.times) <= steps else None
