"""The links of a channel: their taps, spatial factors and Doppler ranges, checked once."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._memory import require_memory
from . import correlation
from .doppler import SPECTRA, Spectrum
from .keywords import DEFAULT_LOS_ANGLE, Keywords
from .profile import CorrelationDelayProfile, ray_share, require_profile
from .units import UnitCheck

SPEED_OF_LIGHT = 299_792_458.0
MAX_LINKS = 4096
LEAST_CARRIER = 1e3


@dataclass(frozen=True, eq=False)
class Links:
    """P = num_rx × num_tx links of L taps. Shorter profiles are padded with taps of no power.

    The scattered part of a tap has either Kronecker `factors` (rx, tx) or one joint factor, for
    the channel matrix flattened row by row.
    """

    num_rx: int
    num_tx: int
    num_rx_ant: int
    num_tx_ant: int
    profiles: tuple[CorrelationDelayProfile, ...]
    delays: Array  # [P, L]
    scatter_powers: Array  # [P, L]
    ray_powers: Array  # [P, L]
    factors: tuple[Array, ...]  # each [P, L, n, n]
    steering: Array  # [P, L, N_r N_t]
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
    def num_taps(self) -> int:
        return self.delays.shape[1]

    @property
    def num_pairs(self) -> int:
        return self.num_rx_ant * self.num_tx_ant

    @property
    def width(self) -> int:
        """The coefficients of one link."""
        return self.num_pairs * self.num_taps

    @property
    def has_rays(self) -> bool:
        return bool(self.ray_powers.any())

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


def _matrices(name: str, value: Any, size: int, tap_counts: set[int]) -> Array:
    """Checked matrices, [1, size, size] for all taps or [L, size, size]."""
    given = _checks.numeric(name, value, allow_complex=True)
    if given.ndim == 3 and len(tap_counts) > 1:
        raise ValueError(
            f"{name} with one matrix per tap conflicts with profiles whose tap counts differ, "
            f"got {sorted(tap_counts)} taps."
        )
    if given.shape not in ((size, size), (max(tap_counts), size, size)):
        raise ValueError(
            f"{name} must have the shape {(size, size)}, or {(max(tap_counts), size, size)} "
            f"for one matrix per tap, got {given.shape}."
        )
    if given.ndim == 2:
        return correlation.checked_matrix(name, given)[None]
    return np.stack([correlation.checked_matrix(f"{name}[{i}]", m) for i, m in enumerate(given)])


def _direction(matrices: Array) -> Array:
    """A plane wave along the mean phase step of `matrices`, with unit magnitudes."""
    step = correlation.lag_one(matrices)
    clear = np.abs(step) > 1e-9 * correlation.diagonal(matrices).sum(-1)
    return correlation.steering_vector(np.where(clear, step, 0), matrices.shape[-1])


def _spatial(
    sizes: tuple[int, int], taps: Callable[[str], Array], counts: set[int], given: Keywords
) -> tuple[list[Array], Array]:
    """The factors of the scattered part, and the plane wave as a matrix."""
    ends = {"rx": given.rx_corr_mat, "tx": given.tx_corr_mat}
    if given.spatial_corr_mat is not None:
        for side in ends:
            if ends[side] is not None:
                raise ValueError(
                    f"spatial_corr_mat conflicts with {side}_corr_mat. Give the joint matrix, "
                    "or one for each end."
                )
        joint = _matrices("spatial_corr_mat", given.spatial_corr_mat, math.prod(sizes), counts)
        blocks = joint.reshape(-1, *sizes, *sizes)
        rows = _direction(np.einsum("litjt->lij", blocks))
        columns = _direction(np.einsum("lrirj->lij", blocks))
        gains = np.sqrt(correlation.diagonal(joint)).reshape(-1, *sizes)
        return [correlation.eigen_factor(joint)], gains * rows[..., None] * columns[..., None, :]
    factors, waves = [], []
    for side, size in zip(("rx", "tx"), sizes, strict=True):
        if ends[side] is None:
            factors.append(correlation.exponential_factor(taps(f"r_{side}"), size))
            waves.append(correlation.steering_vector(taps(f"r_{side}"), size))
        else:
            matrices = _matrices(f"{side}_corr_mat", ends[side], size, counts)
            factors.append(correlation.eigen_factor(matrices))
            waves.append(np.sqrt(correlation.diagonal(matrices)) * _direction(matrices))
    return factors, waves[0][..., None] * waves[1].conj()[..., None, :]


def describe_links(profile: Any, given: Keywords, least_carrier: float = LEAST_CARRIER) -> Links:
    """Check the arguments of a channel and work out what drawing needs."""
    sizes = (
        _checks.count("num_rx_ant", given.num_rx_ant, maximum=correlation.MAX_ANTENNAS),
        _checks.count("num_tx_ant", given.num_tx_ant, maximum=correlation.MAX_ANTENNAS),
    )
    shape = (_checks.count("num_rx", given.num_rx), _checks.count("num_tx", given.num_tx))
    count = _checks.count("num_rx × num_tx", math.prod(shape), maximum=MAX_LINKS)
    listed = _per_link("profile", np.array(profile, dtype=object), shape)
    profiles = tuple(require_profile("profile", item) for item in listed)
    counts = {item.num_taps for item in profiles}
    length = max(counts)
    entries = (
        math.prod(sizes) ** 2 if given.spatial_corr_mat is not None else sum(n * n for n in sizes)
    )
    require_memory(
        96 * count * length * entries,
        f"Correlating {count} link(s) of {length} taps and {sizes[0]}×{sizes[1]} antennas",
        "Use fewer links, taps or antennas.",
    )

    def taps(field: str) -> Array:
        return np.stack([np.pad(getattr(p, field), (0, length - p.num_taps)) for p in profiles])

    angle = given.los_angle_of_arrival
    angle = DEFAULT_LOS_ANGLE if angle is None else _checks.real("los_angle_of_arrival", angle)
    if abs(angle) > 2 * math.pi + _checks.ROUNDING:
        raise ValueError(f"los_angle_of_arrival must be in radians, within ±2π, got {angle}.")
    gains = 10 ** (_per_link("gain_db", _checks.decibels("gain_db", given.gain_db), shape) / 10)
    powers, share = taps("powers") * gains[:, None], ray_share(taps("k_factor"))
    carrier = given.carrier_frequency
    carrier = None if carrier is None else _checks.positive("carrier_frequency", carrier)
    low, high = _doppler_range(shape, given, carrier, least_carrier)
    factors, steering = _spatial(sizes, taps, counts, given)
    return Links(
        num_rx=shape[0],
        num_tx=shape[1],
        num_rx_ant=sizes[0],
        num_tx_ant=sizes[1],
        profiles=profiles,
        delays=taps("delays"),
        scatter_powers=powers * (1 - share),
        ray_powers=powers * share,
        factors=tuple(np.broadcast_to(f, (count, length, *f.shape[-2:])) for f in factors),
        steering=np.broadcast_to(steering, (count, length, *sizes)).reshape(count, length, -1),
        min_doppler=low,
        max_doppler=high,
        spectrum=SPECTRA[_checks.choice("doppler", given.doppler, SPECTRA)],
        ray_cosine=math.cos(angle),
        units=UnitCheck(taps("delays"), float(high.max()), carrier),
        given=given.snapshot(),
    )
