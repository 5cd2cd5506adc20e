"""The MIMO correlation levels of 3GPP TS 36.101 and TS 38.101-4, annex B.2.3."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from .. import _checks
from .._array import Array
from .correlation import toeplitz
from .profile import CorrelationDelayProfile
from .standards import ConformanceName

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


# For cross-polarised arrays: the same two, and gamma. The uplink has "low" alone.
_CROSS = {"low": (0, 0, 0), "medium_a": (0.3, 0.6, 0.2), "high": (0.9, 0.9, 0.3)}
_MAX_CROSS_PORTS = 8
_CROSS_LOADING = {("high", 8, 2): 1e-4}


def _positions(correlation: float, size: int) -> Array:
    return toeplitz(float(correlation) ** (np.linspace(0, 1, size) ** 2))


def _loaded(joint: Array, loading: float) -> Array:
    return (joint + loading * np.eye(len(joint))) / (1 + loading)


def _cross_polarised(level: Any, rx: int, tx: int, direction: str) -> Array:
    levels = _CROSS if direction == "downlink" else ["low"]
    level = _checks.choice(f"level, for a cross-polarised {direction},", level, levels)
    if rx % 2 or (tx % 2 and (direction, tx) != ("uplink", 1)):
        raise ValueError(
            "polarization='cross' needs antennas in pairs, except for one antenna at an uplink's "
            f"terminal, got num_rx_ant={rx} and num_tx_ant={tx}."
        )
    if level == "low":
        return np.eye(rx * tx)
    if max(rx, tx) > _MAX_CROSS_PORTS:
        raise ValueError(
            f"The cross-polarised level {level!r} is for at most {_MAX_CROSS_PORTS} antennas in "
            f"one row, got num_rx_ant={rx} and num_tx_ant={tx}. Larger arrays are planar: give the "
            "channel a Panel, or a spatial_corr_mat of your own."
        )
    alpha, beta, gamma = _CROSS[level]
    station, terminal, same = _positions(alpha, tx // 2), _positions(beta, rx // 2), np.eye(2)
    within = np.kron(np.kron(same, terminal), np.kron(same, station))
    across = np.kron(np.kron(np.diag([-1, 1]), terminal), np.kron(1 - same, station))
    return _loaded(within + gamma * across, _CROSS_LOADING.get((level, tx, rx), 0.0))


def spatial_corr_mat_3gpp(
    level: Literal["low", "medium", "medium_a", "high"],
    *,
    num_rx_ant: int,
    num_tx_ant: int,
    direction: Literal["downlink", "uplink"] = "downlink",
    polarization: Literal["uniform", "cross"] = "uniform",
) -> Array:
    """The MIMO correlation matrix of 3GPP's conformance tests (TS 38.101-4, annex B.2.3).

    An end with `n` antennas has `R[i, j] = c**(((i - j) / (n - 1))**2)`, where the level sets `c`.
    The result is `kron(R_rx, R_tx)`, with the standard's small adjustment of the diagonal. The
    standards print theirs in the other order, transmitter first.

    Args:
        level: "low", "medium", "medium_a" or "high".
        num_rx_ant: The receive antennas, from 1 to 64. The standard tabulates 1, 2, 4 and 8.
        num_tx_ant: The transmit antennas, likewise.
        direction: "downlink" if the base station transmits, or "uplink".
        polarization: "uniform", or "cross" for slants of ±45 degrees at the base station and of
            90 and 0 at the terminal. All antennas of the first slant then come first. A
            cross-polarised downlink has no level "medium", and an uplink only "low". Any level
            but "low" takes at most 8 antennas at an end.

    Returns:
        A real matrix [N_r N_t, N_r N_t], to pass to a channel as `spatial_corr_mat`.

    Notes:
        In the uplink the base station receives, and "medium" is 0.9 there and 0.3 at the terminal.
        The other levels, and the amount that is added to the diagonal, are those of the downlink.

        To convert a matrix as the standards print it, for `rx` and `tx` antennas, take
        `printed.reshape(tx, rx, tx, rx).transpose(1, 0, 3, 2).reshape(rx * tx, -1)`.

    Examples:
        >>> import cdp_channel as cdp
        >>> cdp.spatial_corr_mat_3gpp("medium", num_rx_ant=2, num_tx_ant=2)[0]
        array([1.  , 0.3 , 0.9 , 0.27])
    """
    direction = _checks.choice("direction", direction, _LEVELS)
    spelled = level.replace("-", "_").replace(" ", "_") if isinstance(level, str) else level
    rx = _checks.whole_number("num_rx_ant", num_rx_ant, maximum=64)
    tx = _checks.whole_number("num_tx_ant", num_tx_ant, maximum=64)
    if _checks.choice("polarization", polarization, ("uniform", "cross")) == "cross":
        return _cross_polarised(spelled, rx, tx, direction)
    level = _checks.choice("level", spelled, _DOWNLINK)
    sizes = (tx, rx) if direction == "downlink" else (rx, tx)
    station, terminal = map(_positions, _LEVELS[direction][level], sizes)
    joint = np.kron(terminal, station) if direction == "downlink" else np.kron(station, terminal)
    return _loaded(joint, _LOADING.get((level, *sizes), 0.0))


def at_level(
    profile: CorrelationDelayProfile,
    name: ConformanceName,
    antennas: tuple[Any, Any],
    direction: Any,
    argument: str = "direction",
) -> CorrelationDelayProfile:
    """The profile with the correlation level of a test's name, for `(N_r, N_t)` antennas."""
    if direction is not None:
        direction = _checks.choice(argument, direction, _LEVELS)
    if name.level is None:
        return profile
    if direction is None and name.level != "low":
        raise ValueError(
            f"The level {name.level!r} needs {argument}, which is downlink if the base station "
            "transmits and otherwise uplink, got None."
        )
    sizes = {"num_rx_ant": antennas[0], "num_tx_ant": antennas[1]}
    options: dict[str, Any] = {"level": name.level, "polarization": name.polarization, **sizes}
    if name.level == "low":
        if direction is not None:  # It refuses what the standard does not define.
            spatial_corr_mat_3gpp(**options, direction=direction)
        return profile.replace(r_tx=0, r_rx=0)
    matrix = spatial_corr_mat_3gpp(**options, direction=direction)
    return profile.with_matrices(spatial_corr_mat=matrix, **sizes)
