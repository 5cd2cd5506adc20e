"""What the name of a standard's channel sets beside its taps: correlation, ray and motion."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from . import standards
from .binding import carrying_matrices
from .keywords import Keywords
from .levels_3gpp import at_level
from .links import describe_links
from .profile import CorrelationDelayProfile
from .standards import ConformanceName

# The static channels of TS 38.521-4, annex B.1, from which a test's ray starts. By (N_r, N_t).
_STATIC_MATRICES = {(1, 1): [[1]], (2, 2): [[1, 1j], [1, -1j]]}
_RAY_COSINE = 0.7  # The ray's Doppler frequency, over the maximum.


def motion(name: ConformanceName) -> dict[str, Any]:
    """The keywords of a channel that follow from its name, and that a user may replace."""
    if standards.is_tgn(name.profile):
        return {"doppler": "bell"}
    if standards.has_ray(name.profile):
        return {"los_angle_of_arrival": math.acos(_RAY_COSINE)}
    return {}


def static_matrix(name: str, antennas: tuple[int, int], way_on: str) -> Any:
    if antennas not in _STATIC_MATRICES:
        raise ValueError(
            f"The ray of {name!r} is the standard's static matrix, which this package has for 1×1 "
            f"and 2×2 antennas, got {antennas[0]}×{antennas[1]}. {way_on}"
        )
    return _STATIC_MATRICES[antennas]


def correlated(
    profile: CorrelationDelayProfile,
    name: ConformanceName,
    antennas: tuple[int, int],
    direction: Any,
    los_matrix: Any = None,
    argument: str = "direction",
) -> CorrelationDelayProfile:
    """The profile with the matrices that its standard gives for `(N_r, N_t)` antennas."""
    sizes: dict[str, Any] = {"num_rx_ant": antennas[0], "num_tx_ant": antennas[1]}
    profile = at_level(profile, name, antennas, direction, argument)
    # For two antennas, the coefficients of TGn are exact.
    if standards.is_tgn(name.profile) and name.level is None and max(antennas) > 2:
        return profile.with_matrices(**{**standards.tgn_corr_mats(name.profile, **sizes), **sizes})
    if los_matrix is None or np.size(los_matrix) == 1 == math.prod(antennas):
        return profile
    return carrying_matrices(describe_links(profile, Keywords(**sizes, los_matrix=los_matrix)), 0)
