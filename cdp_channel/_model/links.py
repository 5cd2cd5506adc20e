"""The links of a channel: their taps, spatial factors and Doppler ranges, checked once."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._memory import require_memory
from .doppler import SPECTRA, Spectrum
from .keywords import DEFAULT_LOS_ANGLE, Keywords
from .profile import CorrelationDelayProfile, require_profile
from .space import Space
from .space_keywords import describe_space
from .table import Table
from .units import UnitCheck

SPEED_OF_LIGHT = 299_792_458.0
MAX_LINKS = 4096
LEAST_CARRIER = 1e3


@dataclass(frozen=True, eq=False)
class Links:
    """P = num_rx × num_tx links of L taps, whose profiles are rows of a table."""

    num_rx: int
    num_tx: int
    profiles: tuple[CorrelationDelayProfile, ...]
    table: Table
    rows: Array  # [P]
    gains: Array  # [P], linear
    space: Space
    min_doppler: Array  # [P], hertz
    max_doppler: Array  # [P], hertz
    spectrum: Spectrum
    ray_cosine: float
    units: UnitCheck
    given: Keywords

    @property
    def count(self) -> int:
        return self.num_rx * self.num_tx

    @property
    def num_rx_ant(self) -> int:
        return self.space.sizes[0]

    @property
    def num_tx_ant(self) -> int:
        return self.space.sizes[1]

    @property
    def num_taps(self) -> int:
        return self.table.length

    @property
    def delays(self) -> Array:
        """[P, L]"""
        return self.table["delays"][self.rows]

    @property
    def num_pairs(self) -> int:
        return self.num_rx_ant * self.num_tx_ant

    @property
    def width(self) -> int:
        """The coefficients of one link."""
        return self.num_pairs * self.num_taps

    @property
    def has_rays(self) -> bool:
        return bool(self.table["k_factor"].any())

    @property
    def one_speed(self) -> bool:
        return bool((self.min_doppler == self.max_doppler.max()).all())

    @property
    def band_edge(self) -> float:
        """The highest frequency in the scattered part of any link, in hertz."""
        return float(self.max_doppler.max()) * self.spectrum.reach

    def index(self, rx: int | None, tx: int | None) -> int:
        """The position of one link. An end may be left out if there is only one."""
        return int(np.ravel_multi_index(*choose_link(rx, tx, self.num_rx, self.num_tx)))


def choose_link(
    rx: int | None, tx: int | None, num_rx: int, num_tx: int
) -> tuple[tuple[int, int], tuple[int, int]]:
    """The checked indices of a link, and the sizes that they index."""
    chosen = []
    for name, index, size in (("rx", rx, num_rx), ("tx", tx, num_tx)):
        if index is None and size > 1:
            raise ValueError(f"{name} must choose a link, from 0 to {size - 1}, got None.")
        chosen.append(0 if index is None else _checks.count(name, index, 0, size - 1))
    return (chosen[0], chosen[1]), (num_rx, num_tx)


def _per_link(name: str, values: Array, shape: tuple[int, int]) -> Array:
    """One value for all links, a table [num_rx, num_tx], or a list if one of those is 1."""
    count = shape[0] * shape[1]
    if values.ndim == 0:
        return np.repeat(values[None], count)
    if values.shape == shape or (values.shape == (count,) and 1 in shape):
        return values.ravel()
    raise ValueError(
        f"{name} must be one value, or one per link in the shape [num_rx, num_tx] = "
        f"{list(shape)}, got shape {list(values.shape)}."
    )


def _doppler_range(
    shape: tuple[int, int], given: Keywords, carrier_frequency: float | None, least: float
) -> tuple[Array, Array]:
    min_speed, max_speed, fixed = given.min_speed, given.max_speed, given.max_doppler_frequency

    def checked(name: str, value: Any) -> Array:
        values = _per_link(name, _checks.finite(name, value).astype(np.float64), shape)
        if values.min() < 0:
            raise ValueError(f"{name} must not be negative, got {values.min()}.")
        return values

    low = checked("min_speed", min_speed)
    high = low if max_speed is None else checked("max_speed", max_speed)
    speeds = f"min_speed={_checks.brief(min_speed)}, max_speed={_checks.brief(max_speed)}"
    if fixed is not None:
        if low.any() or max_speed is not None:
            raise ValueError(
                f"max_doppler_frequency={_checks.brief(fixed)} conflicts with {speeds}. "
                "Give the Doppler frequency or the speed."
            )
        frequency = checked("max_doppler_frequency", fixed)
        return frequency, frequency
    if (high < low * (1 - _checks.ROUNDING)).any():
        raise ValueError(f"max_speed must be at least min_speed, got {speeds}.")
    high = np.maximum(high, low)
    if not high.any():
        return low, high
    if high.max() >= SPEED_OF_LIGHT:
        raise ValueError(f"Speeds must be in m/s and below that of light, got {speeds}.")
    if carrier_frequency is None or carrier_frequency < least:
        raise ValueError(
            f"A speed ({speeds}) needs a carrier_frequency in hertz, of at least 1e3, got "
            f"{carrier_frequency}. For 3.5 GHz, pass 3.5e9."
        )
    return low * carrier_frequency / SPEED_OF_LIGHT, high * carrier_frequency / SPEED_OF_LIGHT


def describe_links(
    profile: Any, given: Keywords, least_carrier: float = LEAST_CARRIER, quiet: bool = False
) -> Links:
    """Check the arguments of a channel and work out what drawing needs.

    `quiet` is for arguments that have had their warnings.
    """
    shape = (_checks.count("num_rx", given.num_rx), _checks.count("num_tx", given.num_tx))
    count = _checks.count("num_rx × num_tx", math.prod(shape), maximum=MAX_LINKS)
    listed = _per_link("profile", np.array(profile, dtype=object), shape)
    profiles = tuple(require_profile("profile", item) for item in listed)
    distinct = {id(item): item for item in profiles}
    places = {key: row for row, key in enumerate(distinct)}
    table = Table(list(distinct.values()))
    space = describe_space(table, given, quiet)
    require_memory(
        96 * count * table.length * space.entries(table),
        f"Correlating {count} link(s) of {table.length} taps and "
        f"{space.sizes[0]}×{space.sizes[1]} antennas",
        "Use fewer links, taps or antennas.",
    )
    angle = given.los_angle_of_arrival
    angle = DEFAULT_LOS_ANGLE if angle is None else _checks.real("los_angle_of_arrival", angle)
    if abs(angle) > 2 * math.pi + _checks.ROUNDING:
        raise ValueError(f"los_angle_of_arrival must be in radians, within ±2π, got {angle}.")
    gains = 10 ** (_per_link("gain_db", _checks.decibels("gain_db", given.gain_db), shape) / 10)
    carrier = given.carrier_frequency
    carrier = None if carrier is None else _checks.positive("carrier_frequency", carrier)
    low, high = _doppler_range(shape, given, carrier, least_carrier)
    return Links(
        num_rx=shape[0],
        num_tx=shape[1],
        profiles=profiles,
        table=table,
        rows=np.array([places[id(item)] for item in profiles]),
        gains=gains,
        space=space,
        min_doppler=low,
        max_doppler=high,
        spectrum=SPECTRA[_checks.choice("doppler", given.doppler, SPECTRA)],
        ray_cosine=math.cos(angle),
        units=UnitCheck(table["delays"], float(high.max()), carrier),
        given=given.snapshot(),
    )
