"""Tap tables of 3GPP, the ITU and IEEE 802.11n."""

from __future__ import annotations

import functools
import json
import math
import re
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._array import Array
from .delay_spread import rms_spread
from .geometry import angular_corr_mat

_RAY_ANGLE_DEG = 45.0
_FILES = ("3gpp", "tgn", "ntn", "itu")
# The starts of other spellings: Sionna's, MATLAB's and common short ones.
_ALIASES = {"tdl": "", "tgn": "model", "pedestrian": "ped", "vehicular": "veh"}


@functools.cache
def _tables() -> dict[str, Any]:
    folder = resources.files("cdp_channel._model") / "data"
    files = (json.loads((folder / f"{name}.json").read_text("utf-8")) for name in _FILES)
    return {name: table for file in files for name, table in file["profiles"].items()}


def names() -> tuple[str, ...]:
    return tuple(_tables())


def _letters(name: str) -> str:
    """Without case and separators, except those between two numbers."""
    return re.sub(r"(?<!\d)[-_\s]+|[-_\s]+(?!\d)", "", name.lower()).removeprefix("itu")


@functools.cache
def _spellings() -> dict[str, str]:
    own = {_letters(name): name for name in names()}
    return own | {
        alias + key.removeprefix(start): name
        for key, name in own.items()
        for start, alias in _ALIASES.items()
        if key.startswith(start)
    }


class ConformanceName(NamedTuple):
    """The parts of a name such as "TDLA30-10 XP High"."""

    profile: str
    doppler_frequency: int | None  # Hertz.
    level: str | None
    polarization: str


def conformance_name(name: Any) -> ConformanceName | None:
    """The parts of a test's name, in any case and spacing, or None if it names no profile."""
    letters = _letters(name) if isinstance(name, str) and len(name) < 100 else ""
    if cdl := re.fullmatch("cdl([a-e])", letters):
        raise ValueError(
            f"{_checks.brief(name)} is a clustered delay line, whose taps depend on the antennas. "
            f"Make it with cdp.CDL({cdl[1].upper()!r}, ...), and take its profile if you need one."
        )
    ending = r"(.*?),?(ula|xp|xpl)?(low|high|med(?:ium)?a?)(ula|xp|xpl)?"
    rest, level, polarization = letters, None, "uniform"
    if parts := re.fullmatch(ending, letters.removesuffix("correlation")):
        rest, level = parts[1], re.sub("med(?:ium)?", "medium", parts[3]).replace("ma", "m_a")
        polarization = "cross" if "xp" in f"{parts[2]}{parts[4]}" else "uniform"
    if rest in _spellings():
        return ConformanceName(_spellings()[rest], None, level, polarization)
    parts = re.fullmatch(r"(?:(.*\d)[-_\s]+|(epa|eva|etu))(\d+)(?:hz)?", rest)
    if parts and (found := _spellings().get(parts[1] or parts[2])):
        return ConformanceName(found, int(parts[3]), level, polarization)
    return None


def refuse_name_of_a_test(name: Any) -> None:
    """For where only a profile can be named."""
    parts = conformance_name(name)
    if parts is None or (parts.doppler_frequency is None and parts.level is None):
        return
    extra = f"{parts.doppler_frequency} is the maximum Doppler frequency in hertz"
    raise ValueError(
        f"In the name {_checks.brief(name)}, "
        f"{'a correlation level is given' if parts.doppler_frequency is None else extra}, which is "
        f"no part of a profile. Pass the whole name to CDPChannel.standard. Or take the profile "
        f"{parts.profile!r}"
        + f", and give the channel max_doppler_frequency={parts.doppler_frequency}"
        * (parts.doppler_frequency is not None)
        + "."
    )


def find(name: Any) -> str | None:
    """The standard name that `name` spells, if any. The name of a whole test is refused."""
    refuse_name_of_a_test(name)
    parts = conformance_name(name)
    return None if parts is None else parts.profile


def has_ray(name: str) -> bool:
    return "ray_db" in _tables()[name]


def is_tgn(name: str) -> bool:
    return "clusters" in _tables()[name]


def is_scalable(name: str) -> bool:
    return "delay_per_spread" in _tables()[name]


def look_up(
    name: str, spread: float | None, antenna_spacing: Any, los: bool, k_factor_db: Any
) -> tuple[dict[str, Any], float | None]:
    """The arguments of a standard profile, and the delay spread that it is named for."""
    name = _checks.choice("name", find(name) or name, names())
    if k_factor_db is not None and not has_ray(name):
        raise ValueError(
            f"k_factor_db={k_factor_db} needs one of {', '.join(filter(has_ray, names()))}; "
            f"got {name!r}."
        )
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
    if is_tgn(name):
        return _tgn_taps(name, delays, antenna_spacing, los), nominal
    if antenna_spacing is not None or los:
        raise ValueError(
            f"antenna_spacing={antenna_spacing} and los={los} are for the TGn profiles, "
            f"and conflict with name={name!r}."
        )
    powers, k_factor = 10 ** (np.array(table["scatter_db"]) / 10), np.zeros(delays.size)
    if k_factor_db is not None:  # TR 38.901, 7.7.6: the ray against the scatter of all taps.
        wanted = _checks.decibels("k_factor_db", _checks.real_number("k_factor_db", k_factor_db))
        powers *= 10 ** ((table["ray_db"] - wanted) / 10) / powers.sum()
    if has_ray(name):
        k_factor[0] = 10 ** (table["ray_db"] / 10) / powers[0]
    powers = powers * (1 + k_factor)
    if k_factor_db is not None and is_scalable(name):
        delays = delays / rms_spread(np.array(table["delay_per_spread"]), powers)
    elif k_factor_db is not None:
        nominal = None
    return {"delays": delays, "powers": powers, "k_factor": k_factor}, nominal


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
    """The exact correlation matrices of each tap of an IEEE 802.11n (TGn) profile.

    The coefficients of a TGn profile are exact for two antennas only. `CDPChannel.standard`
    takes these matrices, half a wavelength apart. For another spacing or a ray, pass them yourself.

    Args:
        name: "TGn-A" to "TGn-F".
        num_rx_ant: The antennas of the linear receive array.
        num_tx_ant: The antennas of the linear transmit array.
        antenna_spacing: The spacing in wavelengths, as one number or `(tx, rx)`.
        los: Put the line-of-sight ray first, as the profile does with `los=True`.

    Returns:
        Keyword arguments for a channel: "rx_corr_mat" [taps, N_r, N_r] and "tx_corr_mat"
        [taps, N_t, N_t].

    Examples:
        >>> import cdp_channel as cdp
        >>> cdp.tgn_corr_mats("TGn-B", num_rx_ant=4, num_tx_ant=2)["rx_corr_mat"].shape
        (12, 4, 4)
    """
    name = _checks.choice("name", find(name) or name, filter(is_tgn, names()))
    spacings = _checks.finite("antenna_spacing", antenna_spacing)
    if spacings.shape not in ((), (2,)):
        raise ValueError(
            f"antenna_spacing must be one number or (tx, rx), got {_checks.brief(spacings)}."
        )
    result = {}
    sides = zip(("tx", "rx"), (num_tx_ant, num_rx_ant), np.broadcast_to(spacings, 2), strict=True)
    for side, size, spacing in sides:
        size = _checks.whole_number(f"num_{side}_ant", size)
        taps = [angular_corr_mat(size, spacing, math.radians(_RAY_ANGLE_DEG), 0.0)] if los else []
        for cluster in _tables()[name]["clusters"]:
            matrix = angular_corr_mat(size, spacing, *np.radians(cluster[f"{side}_deg"]))
            taps += [matrix] * len(cluster["scatter_db"])
        # A tap is `A_rx G A_txᴴ`, so the same geometry has the conjugate matrix at a transmitter.
        result[f"{side}_corr_mat"] = np.conj(taps) if side == "tx" else np.stack(taps)
    return result
