"""The memory in which one thread searches: a record whose fields have fixed places.

The steps of the search take it as `state`. A "row" has one number for each coordinate, and is
padded to whole groups of lanes with numbers that nothing depends on.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from ..._array import Array
from ..detector import MAX_STREAMS
from .compiler import inlined
from .lanes import WIDTH

State: TypeAlias = Any  # A record of the type `STATE`.

_SIZE = 2 * MAX_STREAMS  # The most coordinates, and so the greatest depth.
_ROW = _SIZE + 8  # A stride that is no power of 2 spreads the rows over the processor's cache.
_MAX_BITS = 12
_ALIGNMENT = 64  # Bytes.

STATE = np.dtype(
    [
        # From `least_squares`: the metric as a Gaussian over real vectors.
        ("ridge", "f8", _ROW),
        ("centre", "f8", _ROW),
        ("powers", "f8", _ROW),  # Of each stream's column.
        ("powers_left", "f8", _ROW),  # The same, less what is projected out.
        ("root", "f8", (_SIZE, _ROW)),
        # From `ordering`: the same once some coordinates are fixed, and then for each depth.
        ("variance", "f8", _ROW),
        ("covariance", "f8", (_SIZE, _ROW)),
        ("covariance_below", "f8", (_SIZE, _ROW)),
        ("open", "f8", (_SIZE, _ROW)),
        ("open_variance", "f8", _ROW),
        ("column", "f8", _ROW),
        ("slopes", "f8", (_SIZE, _ROW)),
        ("precision", "f8", _SIZE),
        ("curvature", "f8", _SIZE),  # What is left of the precision once the ridge is given back.
        ("compliance", "f8", _SIZE),  # Its inverse.
        # From `multipliers`. There are two sets, for the values above and below the best one.
        ("free_centre", "f8", _ROW),
        ("multipliers", "f8", (2, _ROW)),
        ("edges", "f8", (2, _ROW)),
        ("shifts", "f8", (2, _ROW)),
        # From `walk`, for each depth.
        ("centres", "f8", (_SIZE + 1, _ROW)),
        ("next_metric", "f8", _SIZE),
        ("vertex", "f8", _SIZE),
        ("lowest_tried", "f8", _SIZE),
        ("highest_tried", "f8", _SIZE),
        ("next_value", "f8", _SIZE),
        # For each bit of each stream, how much worse its best rival is than the best vector.
        ("gaps", "f8", (MAX_STREAMS, _MAX_BITS)),
        ("minimum", "f8"),  # The metric at `centre`.
        ("tie", "f8"),  # Metrics that differ by less than this are taken as equal.
        ("noise", "f8"),  # The noise variance, or an estimate. It affects only the speed.
        ("good_enough", "f8"),  # A walk for the best vector ends at a leaf below this.
        ("size", "i8"),  # The number of coordinates.
        ("parts", "i8"),  # The coordinates of a stream: 2 for QAM, and 1 for PAM.
        ("side", "i8"),  # The values of a coordinate.
        ("num_bits", "i8"),  # Of a point. It is 0 unless rivals are wanted.
        ("num_finished", "i8"),  # The streams whose rivals have been found.
        ("nodes_left", "i8"),
        ("needs_root", "?"),
        ("is_cut_short", "?"),  # Whether a walk has ended before it had tried every branch.
        ("order", "u1", _SIZE),  # The coordinate at each depth.
        ("columns", "u1", _SIZE),  # The order in which they are factored.
        ("stream_order", "u1", MAX_STREAMS),  # The order in which their rivals are found.
        ("depth_of", "u1", _SIZE),  # The depth of each coordinate.
        ("pending", "u1", _SIZE + 8),  # A stack of the depths that have a value left to try.
        ("values", "u2", _SIZE),  # The value of each coordinate on the present branch.
        ("best", "u2", _SIZE),  # The same for the best vector.
        ("points", "i4", MAX_STREAMS),  # The point of each stream at the present leaf.
    ],
    align=True,
)


@inlined
def groups(state: State) -> range:
    """The start of each group of lanes in a row. The limit lets the compiler unroll the loop."""
    return range(0, min(state.size, _SIZE), WIDTH)


def new_state() -> Array:
    """An array of one record, at an address from which whole groups of lanes load quickly."""
    memory = np.zeros(STATE.itemsize + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + STATE.itemsize].view(STATE)
