"""Tap tables of 3GPP and IEEE 802.11n."""

from __future__ import annotations

import functools
import json
import math
from importlib import resources
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .geometry import angular_corr_mat

_RAY_ANGLE_DEG = 45.0


@functools.cache
def _tables() -> dict[str, Any]:
    folder = resources.files("cdp_channel._model") / "data"
    files = (json.loads((folder / f).read_text("utf-8")) for f in ("3gpp.json", "tgn.json"))
    return {name: table for file in files for name, table in file["profiles"].items()}


def names() -> tuple[str, ...]:
    return tuple(_tables())


def is_scalable(name: str) -> bool:
    return "delay_per_spread" in _tables()[name]


def look_up(
    name: str, spread: float | None, antenna_spacing: Any, los: bool
) -> tuple[dict[str, Any], float | None]:
    """The arguments of a standard profile, and the delay spread that it is named for."""
    if isinstance(name, str) and f"TDL-{name.upper()}" in _tables():
        name = f"TDL-{name}"  # As Sionna's TDL spells them.
    name = _checks.choice("name", name, names())
    table = _tables()[name]
    nominal = table["nominal_ns"] / 1e9 if "nominal_ns" in table else None
    if is_scalable(name):
        if spread is None:
            raise ValueError(f"{name} needs a delay_spread in seconds, such as 100e-9, got None.")
        delays, nominal = np.array(table["delay_per_spread"]) * spread, spread
    else:
        same = spread and nominal and math.isclose(spread, nominal, rel_tol=_checks.ROUNDING)
        if spread is not None and not same:
            raise ValueError(
                f"delay_spread={spread} conflicts with name={name!r}, whose delays are fixed. "
                "Leave it out, or scale the delays with replace."
            )
        delays = np.array(table["delay_ns"]) / 1e9
    if "clusters" in table:
        return _tgn_taps(name, delays, antenna_spacing, los), nominal
    if antenna_spacing is not None or los:
        raise ValueError(
            f"antenna_spacing={antenna_spacing} and los={los} are for the TGn profiles, "
            f"and conflict with name={name!r}."
        )
    powers, k_factor = 10 ** (np.array(table["scatter_db"]) / 10), np.zeros(delays.size)
    if "ray_db" in table:
        k_factor[0] = 10 ** (table["ray_db"] / 10) / powers[0]
    return {"delays": delays, "powers": powers * (1 + k_factor), "k_factor": k_factor}, nominal


def _tgn_taps(name: str, grid: Array, antenna_spacing: Any, los: bool) -> dict[str, Any]:
    table = _tables()[name]
    clusters = table["clusters"]
    delays = np.concatenate([grid[c["start"] :][: len(c["scatter_db"])] for c in clusters])
    powers = 10 ** (np.concatenate([c["scatter_db"] for c in clusters]) / 10)
    k_factor = np.zeros(delays.size)
    if los:
        ray = 10 ** (table["ray_k_db"] / 10) * powers[delays == 0].sum()
        delays, powers, k_factor = np.r_[0, delays], np.r_[ray, powers], np.r_[np.inf, k_factor]
    spacing = 0.5 if antenna_spacing is None else antenna_spacing
    pairs = tgn_corr_mats(name, num_rx_ant=2, num_tx_ant=2, antenna_spacing=spacing, los=los)
    coefficients = {f"r_{key[:2]}": matrices[:, 1, 0] for key, matrices in pairs.items()}
    return {"delays": delays, "powers": powers, "k_factor": k_factor, **coefficients}


def tgn_corr_mats(
    name: str,
    *,
    num_rx_ant: int,
    num_tx_ant: int,
    antenna_spacing: float | tuple[float, float] = 0.5,
    los: bool = False,
) -> dict[str, Array]:
    """The exact correlation matrices of each tap of a TGn profile, as channel arguments.

    The result maps "tx_corr_mat" and "rx_corr_mat" to arrays `[taps, antennas, antennas]`.
    `name`, `antenna_spacing` and `los` are those of `CorrelationDelayProfile.standard`.

    >>> tgn_corr_mats("TGn-B", num_rx_ant=4, num_tx_ant=2)["rx_corr_mat"].shape
    (12, 4, 4)
    """
    name = _checks.choice("name", name, (n for n in names() if n.startswith("TGn")))
    spacings = _checks.finite("antenna_spacing", antenna_spacing)
    if spacings.shape not in ((), (2,)):
        raise ValueError(
            f"antenna_spacing must be one number or (tx, rx), got {_checks.brief(spacings)}."
        )
    result = {}
    sides = zip(("tx", "rx"), (num_tx_ant, num_rx_ant), np.broadcast_to(spacings, 2), strict=True)
    for side, size, spacing in sides:
        size = _checks.count(f"num_{side}_ant", size)
        taps = [angular_corr_mat(size, spacing, math.radians(_RAY_ANGLE_DEG), 0.0)] if los else []
        for cluster in _tables()[name]["clusters"]:
            matrix = angular_corr_mat(size, spacing, *np.radians(cluster[f"{side}_deg"]))
            taps += [matrix] * len(cluster["scatter_db"])
        result[f"{side}_corr_mat"] = np.stack(taps)
    return result
