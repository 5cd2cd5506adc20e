"""The choice between counting errors and importance sampling, for one point."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import stats

from ...._model import narrowband
from ...._model.links import Links
from ...estimators.tilting.error_vectors import NUM_COMPONENTS, DominantErrors, VectorProposal
from ...estimators.tilting.sampler import Proposal
from ...estimators.tilting.tuning import Pilot
from ...statistics.weights import WeightTotals
from .settings import Settings

COUNTING, IMPORTANCE_SAMPLING = METHODS = "counting", "importance sampling"
MAX_ENTRIES = 2**26  # Complex numbers in the tables of importance sampling, which is 1 GiB.
MAX_PAIRS = 1024
MAX_SNR_DB = 160.0  # Beyond this, double precision no longer resolves the tilted channel.

CUT_SHORT = "searches that are cut short make errors that importance sampling cannot aim at"
HEAVY_TAIL = "the importance weights failed the check for a heavy tail"  # Results hold these.
BELOW_BOUND = "the estimate is below the exact probability of a single error"
DOUBTS = HEAVY_TAIL, BELOW_BOUND  # With these, a weighted rate may be far too low.

_WEIGHTED_COST = 3  # Of a draw of importance sampling, in counted vectors.
_MARGIN = 1.5  # On the draws that counting is expected to need.
_ENOUGH_BURSTS = 20  # For an interval from counting to be of use.


@dataclass(frozen=True)
class Plan:
    """How a point finds its error rate. Users' checkpoints hold the keys of `document`."""

    proposal: Proposal | None = None  # None stands for counting.
    obstacle: str = ""  # Why importance sampling cannot serve, if it cannot.
    lower_bound: float = 0.0  # On the bit error rate.

    def document(self) -> dict[str, Any]:
        if self.proposal is None:
            return {"obstacle": self.obstacle}
        dominant = self.proposal.vectors.dominant
        return {
            "log_bounds": self.proposal.log_bounds.tolist(),
            "is_guess": self.proposal.is_guess.tolist(),
            "lower_bound": self.lower_bound,
            "ladder_shares": self.proposal.vectors.mixture_shares.tolist(),
            "shortlist": dominant and {name: x.tolist() for name, x in asdict(dominant).items()},
        }

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Plan:
        if "obstacle" in document:
            return cls(None, document["obstacle"])
        listed = document["shortlist"]
        dominant = listed and DominantErrors(**{name: np.array(x) for name, x in listed.items()})
        vectors = VectorProposal(np.array(document["ladder_shares"]), dominant)
        return cls(
            Proposal(np.array(document["log_bounds"]), np.array(document["is_guess"]), vectors),
            "",
            document["lower_bound"],
        )


def find_obstacle(settings: Settings, links: Links, snr_db: float) -> str:
    """Why importance sampling cannot serve this point, or "" if it can."""
    alphabet = settings.alphabet
    if (
        settings.max_nodes
        and alphabet
        and settings.detector.takes_tree(alphabet, settings.num_streams)
    ):
        return f"max_nodes is set, and {CUT_SHORT}"
    if links.num_pairs > MAX_PAIRS:
        return f"importance sampling takes at most {MAX_PAIRS} pairs of antennas"
    mixture_entries = len(links.table) * NUM_COMPONENTS * links.num_tx_ant**2
    if narrowband.subcarrier_entries(links) + mixture_entries > MAX_ENTRIES:
        return "the tables for importance sampling would take more than 1 GiB"
    if snr_db + 10 * np.log10(links.table["powers"].sum(1).max()) > MAX_SNR_DB + 1e-6:
        return f"importance sampling takes an SNR of at most {MAX_SNR_DB:g} dB"
    return ""


def choose(settings: Settings, name: str, pilot: Pilot) -> Plan:
    """The cheaper method. It is worked out from the pilot's variances, and never from a clock."""
    standard_errors = stats.norm.ppf((1 + settings.confidence) / 2)
    draws_per_variance = float(standard_errors / settings.relative_error) ** 2
    # At worst, all subcarriers of a counted draw fade together, and are worth one.
    counted = _MARGIN * draws_per_variance * pilot.counting_variance
    weighted = draws_per_variance * pilot.weights.relative_variance
    if counted > settings.max_draws:
        prefers_counting = counted < weighted
    else:
        size = settings.piece_size(name)
        drawn_anyway = math.ceil(settings.min_draws / size) * size  # For the capacity.
        counting_cost = (counted - drawn_anyway) * settings.num_subcarriers
        weighted_cost = _WEIGHTED_COST * max(weighted, settings.weighted_piece_size)
        prefers_counting = counting_cost <= weighted_cost or not pilot.weights.passes_check
    return Plan() if prefers_counting else Plan(pilot.proposal)


def doubt(settings: Settings, weights: WeightTotals, lower_bound: float) -> str:
    """One of `DOUBTS`, or "". The bound can be the rate itself, so chance is allowed for."""
    if not weights.passes_check:
        return HEAVY_TAIL
    reach = weights.relative_interval(settings.confidence)[1] - 1
    error = max(reach, 2 * math.sqrt(weights.relative_variance / weights.draws), 1e-3)
    return BELOW_BOUND if weights.rate * (1 + 2.5 * error) < lower_bound else ""


def falls_back_on_counting(settings: Settings, weights: WeightTotals, lower_bound: float) -> bool:
    """Whether the weights have failed a check, at a rate at which counting will see errors."""
    vectors = settings.max_draws * settings.num_subcarriers
    is_countable = max(weights.rate, lower_bound) * vectors >= _ENOUGH_BURSTS
    return is_countable and bool(doubt(settings, weights, lower_bound))
