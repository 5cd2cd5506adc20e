"""The MIMO correlation levels of 3GPP TS 36.101 and TS 38.101-4, annex B.2.3."""

from __future__ import annotations

import numpy as np

from .. import _checks
from .._checks import Array
from .correlation import toeplitz

# Correlation between the end elements of (base station, terminal).
_DOWNLINK = {"low": (0, 0), "medium": (0.3, 0.9), "medium_a": (0.3, 0.3874), "high": (0.9, 0.9)}
_LEVELS = {"downlink": _DOWNLINK, "uplink": {**_DOWNLINK, "medium": (0.9, 0.3)}}

# What the standard adds to the diagonal, by (level, base station antennas, terminal antennas).
_LOADING = {
    ("high", 4, 2): 1e-4,
    ("high", 4, 4): 1.2e-4,
    ("medium", 2, 4): 1e-4,
    ("medium", 4, 4): 1.2e-4,
}


def spatial_corr_mat_3gpp(
    level: str, *, num_rx_ant: int, num_tx_ant: int, direction: str = "downlink"
) -> Array:
    """A 3GPP correlation level for linear arrays, to pass to a channel as `spatial_corr_mat`.

    Each end has `R[i, j] = c**(((i - j) / (n - 1))**2)`. The result is `kron(R_rx, R_tx)` with
    the standard's diagonal adjustment.

    Args:
        level: "low", "medium", "medium_a" or "high".
        num_rx_ant, num_tx_ant: From 1 to 64. The standard tabulates 1, 2, 4 and 8.
        direction: "downlink" (the base station transmits) or "uplink".

    >>> spatial_corr_mat_3gpp("medium", num_rx_ant=2, num_tx_ant=2)[0]
    array([1.  , 0.3 , 0.9 , 0.27])
    """
    direction = _checks.choice("direction", direction, _LEVELS)
    spelled = level.replace("-", "_").replace(" ", "_") if isinstance(level, str) else level
    level = _checks.choice("level", spelled, _DOWNLINK)
    rx = _checks.count("num_rx_ant", num_rx_ant, maximum=64)
    tx = _checks.count("num_tx_ant", num_tx_ant, maximum=64)
    sizes = (tx, rx) if direction == "downlink" else (rx, tx)
    station, terminal = (
        toeplitz(float(c) ** (np.linspace(0, 1, n) ** 2))
        for c, n in zip(_LEVELS[direction][level], sizes, strict=True)
    )
    joint = np.kron(terminal, station) if direction == "downlink" else np.kron(station, terminal)
    loading = _LOADING.get((level, *sizes), 0.0)
    return (joint + loading * np.eye(rx * tx)) / (1 + loading)
