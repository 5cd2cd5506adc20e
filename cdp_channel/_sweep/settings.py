"""Everything that decides the result of a sweep."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._detection.detector import MAX_CANDIDATES, Detector, checked_detector
from .._files.document import to_document, version_of
from .._files.keywords import saved_value
from .._memory import require_memory
from .._model.constellations import NAMED, ModulationName, modulation_name
from .._model.ensemble import Ensemble, ProfileOrEnsemble, members, require_profile_or_ensemble
from .._model.keywords import Keywords
from .._model.panel import Panel, as_panel
from .._model.profile_table import ProfileTable
from .._model.spatial_keywords import describe_spatial_model

MAX_POINTS = 10_000
_TREE_COST = 256
_ARRAYS = ("rx_array", "tx_array")
_ANTENNAS = ("num_rx_ant", "num_tx_ant", *_ARRAYS)


@dataclass(frozen=True)
class Settings:
    """The arguments of `sweep`. Users' results and checkpoints hold these fields by name."""

    profiles: dict[str, ProfileOrEnsemble]
    snr_db: tuple[float, ...]
    num_rx_ant: int
    num_tx_ant: int
    modulation: ModulationName | None
    num_subcarriers: int
    subcarrier_spacing: float | None
    outage: float
    confidence: float
    target_errors: int
    min_draws: int
    max_draws: int
    seed: int
    max_nodes: int | None = None
    rx_array: Panel | None = None
    tx_array: Panel | None = None
    search: str = "auto"  # It does not decide the result, and is not saved.

    @property
    def keywords(self) -> Keywords:
        return Keywords(**{name: getattr(self, name) for name in _ANTENNAS})

    @property
    def detector(self) -> Detector:
        options = {"llr_clip": None, "search": self.search, "max_nodes": self.max_nodes}
        return checked_detector("bit", "maxlog", **options)

    @property
    def has_budget(self) -> bool:
        """Whether a vector may exceed the tree search's budget."""
        if not self.modulation:
            return False
        return bool(
            self.max_nodes or NAMED[self.modulation].size ** self.num_tx_ant > MAX_CANDIDATES
        )

    @property
    def points(self) -> list[tuple[str, float]]:
        return [(name, snr) for name in self.profiles for snr in self.snr_db]

    @property
    def bits_per_draw(self) -> int:
        bits = NAMED[self.modulation].num_bits if self.modulation else 0
        return bits * self.num_tx_ant * self.num_subcarriers

    def piece_size(self, name: str) -> int:
        """Draws in one piece: a fraction of a second's work. Changing this changes the results."""
        num_pairs = self.num_rx_ant * self.num_tx_ant
        search_cost = NAMED[self.modulation].size ** (self.num_tx_ant - 1) if self.modulation else 0
        if self.modulation and search_cost * NAMED[self.modulation].size > MAX_CANDIDATES:
            search_cost = _TREE_COST * self.num_tx_ant**2
        cost = 4 * num_pairs * self.profiles[name].num_taps + self.num_subcarriers * (
            20 * num_pairs + search_cost
        )
        return min(max(2**25 // cost, 1), 20_000, self.max_draws)

    @property
    def version(self) -> int:
        """Of the result. Version 2 has a budget, arrays or richer profiles."""
        newer = any(isinstance(p, Ensemble) or version_of(p) > 1 for p in self.profiles.values())
        return 2 if self.has_budget or self.rx_array or self.tx_array or newer else 1

    def document(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        del fields["search"]
        for name in ("max_nodes", *_ARRAYS):
            if fields[name] is None:
                del fields[name]
        fields |= {name: saved_value(fields[name]) for name in _ARRAYS if name in fields}
        profiles = [{"name": name, "profile": to_document(p)} for name, p in self.profiles.items()]
        return {**fields, "profiles": profiles, "snr_db": list(self.snr_db)}


def _named(profiles: Any) -> dict[str, ProfileOrEnsemble]:
    if isinstance(profiles, list | tuple):
        profiles = {f"profile {i + 1}": profile for i, profile in enumerate(profiles)}
    elif not isinstance(profiles, Mapping):
        profiles = {"profile": profiles}
    if not all(isinstance(name, str) for name in profiles):
        raise ValueError(
            f"The keys of profiles must be names, got {_checks.brief(list(profiles))}."
        )
    return {
        name: require_profile_or_ensemble("Each of profiles", p) for name, p in profiles.items()
    }


def _antennas(given: Settings, profiles: list[ProfileOrEnsemble], quiet: bool) -> tuple[int, int]:
    table = ProfileTable([member for profile in profiles for member in members(profile)])
    for side in ("rx", "tx"):
        sources = getattr(given, f"num_{side}_ant"), getattr(given, f"{side}_array")
        if all(source is None for source in sources) and not table.has_matrices.any():
            raise TypeError(f"sweep() needs num_{side}_ant or {side}_array, got neither.")
    return describe_spatial_model(table, given.keywords, quiet).antennas


def checked_settings(given: Settings, quiet: bool = False) -> Settings:
    """The same settings, validated and in their plain types."""
    profiles = _named(given.profiles)
    snr_db = np.atleast_1d(_checks.decibels("snr_db", given.snr_db))
    if snr_db.ndim != 1 or np.unique(snr_db).size < snr_db.size:
        raise ValueError(f"snr_db must be a list of different values, got {_checks.brief(snr_db)}.")
    _checks.whole_number(
        "The number of profiles × SNRs", len(profiles) * snr_db.size, 1, MAX_POINTS
    )
    num_subcarriers = _checks.whole_number("num_subcarriers", given.num_subcarriers, maximum=2**16)
    if (num_subcarriers > 1) != (given.subcarrier_spacing is not None):
        raise ValueError(
            "subcarrier_spacing and num_subcarriers above 1 go together, got "
            f"subcarrier_spacing={given.subcarrier_spacing} and num_subcarriers={num_subcarriers}."
        )
    if given.modulation is not None and not isinstance(given.modulation, str):
        _checks.choice("modulation", given.modulation, NAMED)
    max_draws = _checks.whole_number("max_draws", given.max_draws, 2, 10**12)
    antennas = _antennas(given, list(profiles.values()), quiet)
    settings = Settings(
        profiles=profiles,
        snr_db=tuple(snr_db.tolist()),
        num_rx_ant=antennas[0],
        num_tx_ant=antennas[1],
        rx_array=as_panel("rx_array", given.rx_array),
        tx_array=as_panel("tx_array", given.tx_array),
        modulation=None if given.modulation is None else modulation_name(given.modulation),
        num_subcarriers=num_subcarriers,
        subcarrier_spacing=(
            _checks.positive("subcarrier_spacing", given.subcarrier_spacing)
            if num_subcarriers > 1
            else None
        ),
        outage=_checks.fraction("outage", given.outage),
        confidence=_checks.fraction("confidence", given.confidence),
        target_errors=_checks.whole_number("target_errors", given.target_errors),
        min_draws=min(_checks.whole_number("min_draws", given.min_draws, 2), max_draws),
        max_draws=max_draws,
        seed=_checks.whole_number("seed", given.seed, 0),
        max_nodes=given.detector.max_nodes,
        search=given.detector.search,
    )
    if settings.modulation:
        settings.detector.takes_tree(NAMED[settings.modulation], settings.num_tx_ant)
    pairs = settings.num_rx_ant * settings.num_tx_ant
    require_memory(64 * pairs * num_subcarriers, "One draw", "Use fewer antennas or subcarriers.")
    return settings
