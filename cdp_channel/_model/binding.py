"""Profiles that hold what a channel's keywords say of space: its matrices and its gain."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

from .. import _checks
from . import carried_matrices, ensemble
from .ensemble import Ensemble, ProfileOrEnsemble
from .keywords import MATRIX_KEYWORDS, Keywords
from .links import Links, describe_links
from .panel import as_panel
from .profile import CorrelationDelayProfile, profile_of
from .profile_table import ProfileTable

ANTENNA_KEYWORDS = ("num_rx_ant", "num_tx_ant", "rx_array", "tx_array")


@functools.singledispatch
def links_of(channel: Any) -> Links | None:
    """The links of one of this package's channels, which register here. Anything else has none."""
    return None


def carrying_matrices(links: Links, index: int) -> CorrelationDelayProfile:
    """The profile at `index` in the table, with the matrices that it has in these links."""
    return profile_of(carried_matrices.from_model(links.table, links.spatial_model, index))


def profiles_of(links: Links) -> tuple[ProfileOrEnsemble, ...]:
    """One for each link. That of a clustered delay line has each cluster's covariance and ray."""
    if not links.clusters:
        return links.profiles
    name = "The pairs of antennas in a CDL's profile"
    _checks.whole_number(name, links.num_pairs, 1, carried_matrices.MAX_PAIRS)
    return (carrying_matrices(links, 0),)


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
