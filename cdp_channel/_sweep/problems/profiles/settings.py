"""Everything that decides the result of a sweep."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .... import _checks
from ...._array import Array
from ...._detection.detector import Detector, TooManyCandidates, checked_detector, is_enumerable
from ...._fading.projections import Subcarriers
from ...._files.document import from_document, to_document
from ...._files.keywords import loaded_keywords, saved_value
from ...._memory import require_memory
from ...._model import binding
from ...._model.constellations import NAMED, Alphabet, ModulationName, as_alphabet
from ...._model.ensemble import ProfileOrEnsemble, members, require_profile_or_ensemble
from ...._model.keywords import Keywords
from ...._model.panel import Panel, as_panel
from ...._model.profile import taps_of
from ...._model.profile_table import ProfileTable
from ...._model.spatial_keywords import describe_spatial_model
from ...statistics.stopping import Goal
from ..arguments import MAX_POINTS, checked_relative_error, checked_snr_db

# The settings in which a later call may differ from its checkpoint.
ADJUSTABLE = (
    *("profiles", "snr_db", "outage", "confidence"),
    *("target_errors", "relative_error", "min_draws", "max_draws"),
)
RARE_OUTAGE = 0.01
_TREE_COST = 256
_LEAST_ENERGY, _ENERGY_TOLERANCE = 1e-6, 0.02  # Of the points of a modulation.
_ARRAYS = ("rx_array", "tx_array")


@dataclass(frozen=True)
class Settings:
    """The arguments of `sweep`. Users' results and checkpoints hold these fields by name."""

    profiles: dict[str, ProfileOrEnsemble]
    snr_db: tuple[float, ...]
    num_rx_ant: int
    num_tx_ant: int
    modulation: ModulationName | tuple[complex, ...] | None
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
    search: str = "auto"  # It is saved only where it decides the result.
    relative_error: float | None = None
    rate: float | None = None
    precoder: Array | None = None  # [N_t, streams]

    @property
    def keywords(self) -> Keywords:
        return Keywords(**{name: getattr(self, name) for name in binding.ANTENNA_KEYWORDS})

    @property
    def num_streams(self) -> int:
        return self.num_tx_ant if self.precoder is None else self.precoder.shape[1]

    @property
    def goal(self) -> Goal:
        """Without a `relative_error`, nothing stops by it."""
        return Goal(self.relative_error or 1.0, self.confidence)

    @property
    def grid(self) -> Subcarriers:
        return Subcarriers(self.num_subcarriers, self.subcarrier_spacing or 1.0)

    def precoded(self, h: Array) -> Array:
        """Matrices [..., N_r, streams]."""
        return h if self.precoder is None else h @ self.precoder

    @property
    def detector(self) -> Detector:
        options = {"llr_clip": None, "search": self.search, "max_nodes": self.max_nodes}
        return checked_detector("bit", "maxlog", **options)

    @property
    def alphabet(self) -> Alphabet | None:
        return None if self.modulation is None else as_alphabet(self.modulation)

    @property
    def deciding_search(self) -> str | None:
        """`search`, if it gives another result than "auto". Only the tree keeps to `max_nodes`."""
        alphabet, streams = self.alphabet, self.num_streams
        if alphabet is None or self.max_nodes is None:
            return None
        auto = dataclasses.replace(self.detector, search="auto")
        agree = self.detector.takes_tree(alphabet, streams) == auto.takes_tree(alphabet, streams)
        return None if agree else self.search

    @property
    def has_rare_outage(self) -> bool:
        """Whether the outage capacity is found from a pool of bad fades."""
        return bool(self.relative_error) and self.outage < RARE_OUTAGE

    @property
    def bits_per_draw(self) -> int:
        bits = alphabet.num_bits if (alphabet := self.alphabet) else 0
        return bits * self.num_streams * self.num_subcarriers

    def piece_size(self, name: str) -> int:
        """Draws in one piece: a fraction of a second's work. Changing this changes the results."""
        num_pairs = self.num_rx_ant * self.num_tx_ant
        search_cost = 0
        if alphabet := self.alphabet:
            search_cost = alphabet.size ** (self.num_streams - 1)
            if alphabet.lattice is None:  # Every candidate is tried.
                search_cost *= alphabet.size
            elif not is_enumerable(alphabet, self.num_streams):
                search_cost = _TREE_COST * self.num_streams**2
        cost = 4 * num_pairs * self.profiles[name].num_taps + self.num_subcarriers * (
            20 * num_pairs + search_cost
        )
        return min(max(2**25 // cost, 1), 20_000, self.max_draws)

    @property
    def weighted_piece_size(self) -> int:
        """The same for draws of importance sampling."""
        alphabet, search_cost = self.alphabet, _TREE_COST * self.num_streams**2
        if alphabet and alphabet.lattice is None:
            search_cost = alphabet.size**self.num_streams
        tilting_cost = self.num_rx_ant**3 * self.num_streams // 8
        return min(max(2**25 // (search_cost + tilting_cost), 16), 4096, self.max_draws)

    def document(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        fields["search"] = self.deciding_search
        if isinstance(self.modulation, tuple):
            fields["modulation"] = saved_value(np.array(self.modulation))
        for name in ("max_nodes", "search", "relative_error", "rate", "precoder", *_ARRAYS):
            if fields[name] is None:
                del fields[name]
        fields |= {
            name: saved_value(fields[name]) for name in (*_ARRAYS, "precoder") if name in fields
        }
        profiles = [{"name": name, "profile": to_document(p)} for name, p in self.profiles.items()]
        return {**fields, "profiles": profiles, "snr_db": list(self.snr_db)}


def arguments_of(saved: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `sweep` that give what `Settings.document` has saved."""
    profiles = {item["name"]: from_document(item["profile"]) for item in saved["profiles"]}
    return {**loaded_keywords(saved), "profiles": profiles, "snr_db": list(saved["snr_db"])}


def _named(profiles: Any) -> dict[str, ProfileOrEnsemble]:
    if isinstance(profiles, list | tuple):
        profiles = {f"profile {i + 1}": profile for i, profile in enumerate(profiles)}
    elif not isinstance(profiles, Mapping):
        profiles = {"profile": profiles}
    if not all(isinstance(name, str) for name in profiles):
        raise ValueError(
            f"The keys of profiles must be names, got {_checks.brief(list(profiles))}."
        )
    return dict(profiles)


def _profiles_and_antennas(given: Settings) -> tuple[dict[str, ProfileOrEnsemble], Keywords]:
    """A channel among the profiles gives its own, and its antennas."""
    profiles, keywords, first = {}, given.keywords, None
    for name, profile in _named(given.profiles).items():
        if (links := binding.links_of(profile)) is not None:
            if links.delay_spread_range is not None and given.num_subcarriers != 1:
                raise ValueError(
                    "A channel that draws its delay spread conflicts with num_subcarriers="
                    f"{given.num_subcarriers}. Pass an Ensemble of the spreads that you want."
                )
            profile, antennas = binding.as_one_link("Each of profiles", links)
            keywords, first = binding.joined_antennas(keywords, antennas), first or antennas
            binding.joined_antennas(antennas, first)
        elif callable(profile):
            raise ValueError(
                f"Each of profiles must be a profile or a channel of this package, got "
                f"{type(profile).__name__}. For Sionna's TDL, use cdp_channel.TDL."
            )
        profiles[name] = require_profile_or_ensemble("Each of profiles", profile)
    return profiles, keywords


def _antennas(
    keywords: Keywords, profiles: list[ProfileOrEnsemble], quiet: bool
) -> tuple[int, int]:
    table = ProfileTable([taps_of(member) for profile in profiles for member in members(profile)])
    binding.require_antennas(keywords, table, "sweep()")
    return describe_spatial_model(table, keywords, quiet).antennas


def _precoder(given: Any, quiet: bool) -> Array:
    precoder = _checks.finite("precoder", given, allow_complex=True).astype(complex)
    if precoder.ndim != 2 or not precoder.size:
        raise ValueError(f"precoder must have the shape [N_t, streams], got {precoder.shape}.")
    with np.errstate(over="ignore"):
        power = float(np.mean(np.sum(np.abs(precoder) ** 2, 0)))
    if not _LEAST_ENERGY <= power <= 1 / _LEAST_ENERGY:
        raise ValueError(f"The columns of precoder must have a mean power near 1, got {power:.3g}.")
    if abs(power - 1) > _ENERGY_TOLERANCE and not quiet:
        _checks.warn(
            f"The columns of precoder have a mean power of {power:.3g}. It is used as it is, so "
            f"the results are those of an SNR of snr_db {10 * np.log10(power):+.1f} dB. To avoid "
            f"that, divide it by {power**0.5:.4g}."
        )
    return precoder


def _name_or_points(modulation: Any, quiet: bool) -> Any:
    """The name of a modulation that has one, and otherwise its points."""
    alphabet = as_alphabet(modulation)
    for name, named in NAMED.items():
        if named is alphabet:
            return name
    with np.errstate(over="ignore"):
        energy = float(np.mean(np.abs(alphabet.points) ** 2))
    if not _LEAST_ENERGY <= energy <= 1 / _LEAST_ENERGY:
        raise ValueError(f"modulation must have a mean energy near 1, got {energy:.3g}.")
    if abs(energy - 1) > _ENERGY_TOLERANCE and not quiet:
        _checks.warn(
            f"The points of modulation have a mean energy of {energy:.3g}. They are used as they "
            f"are, so the error rates are those of an SNR of snr_db {10 * np.log10(energy):+.1f} "
            f"dB. To avoid that, divide them by {energy**0.5:.4g}."
        )
    return alphabet.points


def _relative_error(given: Settings) -> float | None:
    share = checked_relative_error(given.relative_error)
    has_rare_outage = _checks.fraction("outage", given.outage) < RARE_OUTAGE
    if share and given.modulation is None and given.rate is None and not has_rare_outage:
        raise ValueError(
            f"relative_error={share} is that of the bit error rate or of an outage, so it needs a "
            f"modulation, a rate, or an outage below {RARE_OUTAGE}, got modulation=None."
        )
    return share


def checked_settings(given: Settings, quiet: bool = False) -> Settings:
    """The same settings, validated and in their plain types."""
    precoder = None if given.precoder is None else _precoder(given.precoder, quiet)
    profiles, keywords = _profiles_and_antennas(given)
    keywords = binding.with_precoder_rows(keywords, None if precoder is None else len(precoder))
    snr_db = checked_snr_db(given.snr_db)
    _checks.whole_number(
        "The number of profiles × SNRs", len(profiles) * len(snr_db), 1, MAX_POINTS
    )
    num_subcarriers = _checks.whole_number("num_subcarriers", given.num_subcarriers, maximum=2**16)
    if (num_subcarriers > 1) != (given.subcarrier_spacing is not None):
        raise ValueError(
            "subcarrier_spacing and num_subcarriers above 1 go together, got "
            f"subcarrier_spacing={given.subcarrier_spacing} and num_subcarriers={num_subcarriers}."
        )
    max_draws = _checks.whole_number("max_draws", given.max_draws, 2, 10**12)
    antennas = _antennas(keywords, list(profiles.values()), quiet)
    settings = Settings(
        profiles=profiles,
        snr_db=snr_db,
        num_rx_ant=antennas[0],
        num_tx_ant=antennas[1],
        rx_array=as_panel("rx_array", keywords.rx_array),
        tx_array=as_panel("tx_array", keywords.tx_array),
        modulation=None if given.modulation is None else _name_or_points(given.modulation, quiet),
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
        precoder=precoder,
        relative_error=_relative_error(given),
        rate=None if given.rate is None else _checks.positive("rate", given.rate),
    )
    if alphabet := settings.alphabet:
        alphabet.labels()  # It raises if the points cannot carry bits.
        try:
            settings.detector.takes_tree(alphabet, settings.num_streams)
        except TooManyCandidates as error:
            raise ValueError(
                f"{error.reason} For the capacity alone, pass modulation=None (--modulation none). "
                "For fewer streams, pass a precoder."
            ) from None
    pairs = settings.num_rx_ant * settings.num_tx_ant
    require_memory(64 * pairs * num_subcarriers, "One draw", "Use fewer antennas or subcarriers.")
    return settings


def require_saved(saved: dict[str, Any]) -> None:
    checked_settings(Settings(**arguments_of(saved)), quiet=True)
