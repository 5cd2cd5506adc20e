"""Profiles that hold what a channel's keywords say of space: its matrices and its gain."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from .. import _checks
from .._array import Array
from . import correlation, ensemble
from .ensemble import Ensemble, ProfileOrEnsemble
from .keywords import MATRIX_KEYWORDS, Keywords
from .links import Links, describe_links
from .panel import as_panel
from .profile import CorrelationDelayProfile, nominal_spread, with_matrices, with_nominal_spread
from .profile_table import ProfileTable
from .spatial_keywords import matrix_argument
from .tap_matrices import TapMatrices

ANTENNA_KEYWORDS = ("num_rx_ant", "num_tx_ant", "rx_array", "tx_array")
_MAX_PAIRS = 1024


@functools.singledispatch
def links_of(channel: Any) -> Links | None:
    """The links of one of this package's channels, which register here. Anything else has none."""
    return None


def _neighbour_coefficients(factors: Array) -> Array:
    """For factors [taps, antennas of one end, ...], the correlation of neighbouring antennas."""
    flat = factors.reshape(*factors.shape[:2], -1)
    matrices = flat @ correlation.adjoint(flat)
    powers = correlation.diagonal(matrices)
    scale = np.sqrt(powers[:, 1:].sum(1) * powers[:, :-1].sum(1))
    r = correlation.neighbour_correlation(matrices) / np.where(scale > 0, scale, 1)
    return np.round(r / np.maximum(np.abs(r), 1), 12)


def _unit_power(matrices: Array, num_pairs: int) -> tuple[Array, Array]:
    """Each of `matrices` with a mean power of 1 for a pair of antennas, and the power it had."""
    powers = np.sum(np.abs(matrices) ** 2, (1, 2)) / num_pairs
    filled = np.where(powers[:, None, None] > 0, matrices, 1)
    return filled / np.sqrt(np.sum(np.abs(filled) ** 2, (1, 2), keepdims=True) / num_pairs), powers


def carrying_matrices(links: Links, index: int) -> CorrelationDelayProfile:
    """The profile at `index` in the table, with the matrices that it has in these links."""
    table, model, chosen = links.table, links.spatial_model, np.array([index])
    profile = table.profiles[index]
    taps = slice(profile.num_taps)
    factors = model.factors(table, chosen).joint()[0, taps].astype(complex)
    if factors.shape[2] > links.num_pairs:
        factors = correlation.eigen_factor(factors @ correlation.adjoint(factors))
    factors, scatter_gains = _unit_power(factors, links.num_pairs)
    rays, ray_gains = _unit_power(model.plane_waves(table, chosen)[0, taps] + 0j, links.num_pairs)
    powers, k_factor = profile.powers, profile.k_factor
    if not np.allclose([scatter_gains, ray_gains], 1, rtol=0, atol=1e-12):
        scatter, direct = (x[0, taps] for x in table.powers(chosen))
        scatter, direct = scatter * scatter_gains, direct * ray_gains
        powers = scatter + direct
        k_factor = np.divide(direct, scatter, np.where(direct > 0, np.inf, 0), where=scatter > 0)
    by_antenna = factors.reshape(len(factors), *model.antennas, -1)
    bound = CorrelationDelayProfile(
        profile.delays,
        powers,
        _neighbour_coefficients(by_antenna.swapaxes(1, 2).conj()),
        _neighbour_coefficients(by_antenna),
        k_factor,
        normalize=False,
    )
    bound = with_matrices(bound, TapMatrices(list(factors), rays))
    return with_nominal_spread(bound, nominal_spread(profile))


def profiles_of(links: Links) -> tuple[ProfileOrEnsemble, ...]:
    """One for each link. That of a clustered delay line has each cluster's covariance and ray."""
    if not links.clusters:
        return links.profiles
    _checks.whole_number("The pairs of antennas in a CDL's profile", links.num_pairs, 1, _MAX_PAIRS)
    return (carrying_matrices(links, 0),)


def profile_with_matrices(
    profile: CorrelationDelayProfile, matrices: dict[str, Any], sizes: dict[str, Any]
) -> CorrelationDelayProfile:
    """`matrices` are by "rx", "tx" and "spatial", and `sizes` by the first two. Any may be None."""
    given = {f"{key}_corr_mat": x for key, x in matrices.items() if x is not None}
    if not given:
        raise TypeError("with_matrices needs rx_corr_mat, tx_corr_mat or spatial_corr_mat.")
    shapes = {name: matrix_argument(name, x).shape[-1:] or (1,) for name, x in given.items()}
    for side, size in sizes.items():
        size = shapes.get(f"{side}_corr_mat", [None])[0] if size is None else size
        sizes = {**sizes, side: size and _checks.whole_number(f"num_{side}_ant", size)}
    for side, other in (("rx", "tx"), ("tx", "rx")):
        if sizes[side] is None and sizes[other] and "spatial_corr_mat" in given:
            sizes[side] = max(shapes["spatial_corr_mat"][0] // sizes[other], 1)
    for side, size in sizes.items():
        if size is None:
            raise TypeError(f"with_matrices needs num_{side}_ant, as no matrix gives it.")
    _checks.whole_number("num_rx_ant × num_tx_ant", sizes["rx"] * sizes["tx"], 1, _MAX_PAIRS)
    keywords = Keywords(num_rx_ant=sizes["rx"], num_tx_ant=sizes["tx"], **given)
    return carrying_matrices(describe_links(profile, keywords), 0)


def as_one_link(name: str, links: Links) -> tuple[ProfileOrEnsemble, Keywords]:
    """A profile and the keywords for its antennas, which together give this link's fades."""
    if links.clusters:
        raise ValueError(
            f"{name} must have Gaussian taps, got a CDL. Pass its Correlation Delay Profile, which "
            "is cdl.profile. For its own rays, write a link and call sweep_link."
        )
    if links.num_links > 1:
        raise ValueError(
            f"{name} must be a channel of one link, got num_rx={links.num_rx} and "
            f"num_tx={links.num_tx}. For several users, write a link and call sweep_link."
        )
    (given,), keywords = links.profiles, links.keywords
    members = list(ensemble.members(given))
    arrays: dict[str, Any] = {"rx_array": keywords.rx_array, "tx_array": keywords.tx_array}
    if any(getattr(keywords, matrix) is not None for matrix in MATRIX_KEYWORDS):
        members, arrays = [carrying_matrices(links, index) for index in range(len(members))], {}
    if (gain := links.gains[0]) != 1:
        members = [m.replace(powers=gain * m.powers, normalize=False) for m in members]
    profile = Ensemble(members, given.weights) if isinstance(given, Ensemble) else members[0]
    antennas: dict[str, Any] = {"num_rx_ant": links.num_rx_ant, "num_tx_ant": links.num_tx_ant}
    return profile, Keywords(**antennas, **arrays)


def joined_antennas(given: Keywords, of_channel: Keywords) -> Keywords:
    """The antennas of a channel, which must not contradict those that were `given` beside it."""
    joined = {}
    for name in ANTENNA_KEYWORDS:
        first, second = getattr(given.snapshot(), name), getattr(of_channel, name)
        if first is not None and first != second:
            raise ValueError(
                f"{name}={_checks.brief(first)} conflicts with a channel that has "
                f"{name}={_checks.brief(second)}. A channel brings its own antennas, and all must "
                "have the same."
            )
        joined[name] = second
    return Keywords(**joined)


def with_precoder_rows(keywords: Keywords, num_rows: int | None) -> Keywords:
    """A precoder has a row for each transmit antenna."""
    if num_rows is None:
        return keywords
    panel = as_panel("tx_array", keywords.tx_array)
    for name, size in (("num_tx_ant", keywords.num_tx_ant), ("tx_array", panel and panel.num_ant)):
        if size not in (None, num_rows):
            raise ValueError(
                f"The precoder must have the shape [N_t, streams], got {num_rows} rows for the "
                f"{size} antennas of {name}."
            )
    return dataclasses.replace(keywords, num_tx_ant=num_rows)


def one_link(profile: Any, keywords: Keywords, num_precoder_rows: int | None) -> Links:
    """The link of a profile, whose antennas must all have been stated somewhere."""
    keywords = with_precoder_rows(keywords, num_precoder_rows)
    links = describe_links(ensemble.require_profile_or_ensemble("profile", profile), keywords)
    require_antennas(keywords, links.table)
    return links


def require_antennas(keywords: Keywords, table: ProfileTable, function: str = "The bound") -> None:
    for side in ("rx", "tx"):
        sources = getattr(keywords, f"num_{side}_ant"), getattr(keywords, f"{side}_array")
        if all(source is None for source in sources) and not table.has_matrices.any():
            raise TypeError(f"{function} needs num_{side}_ant or {side}_array, got neither.")
