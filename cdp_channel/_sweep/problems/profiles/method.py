"""The choice between counting errors and importance sampling, for one point."""

from __future__ import annotations

import math

import numpy as np

from ...._model import narrowband
from ...._model.links import Links
from ...estimators.notes import BELOW_BOUND, HEAVY_TAIL
from ...estimators.tilting.error_vectors import NUM_COMPONENTS
from ...estimators.tilting.tuning import Tuning
from ...statistics.weights import WeightTotals
from .settings import Settings

MAX_ENTRIES = 2**26  # Complex numbers in the tables of importance sampling, which is 1 GiB.
MAX_PAIRS = 1024
MAX_TILTED_SNR_DB = 160.0  # Beyond this, double precision no longer resolves the tilted channel.

CUT_SHORT = "searches that are cut short make errors that importance sampling cannot aim at"

_WEIGHTED_COST = 3  # Of a draw of importance sampling, in counted vectors.
_MARGIN = 1.5  # On the draws that counting is expected to need.
_ENOUGH_BURSTS = 20  # For an interval from counting to be of use.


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
    if snr_db + 10 * np.log10(links.table["powers"].sum(1).max()) > MAX_TILTED_SNR_DB + 1e-6:
        return f"importance sampling takes an SNR of at most {MAX_TILTED_SNR_DB:g} dB"
    return ""


def prefers_counting(settings: Settings, name: str, tuning: Tuning) -> bool:
    """Whether that is cheaper. It follows from the tuning's variances, and never from a clock."""
    goal = settings.goal
    # At worst, all subcarriers of a counted draw fade together, and are worth one.
    counted = _MARGIN * goal.draws_needed(tuning.counting_variance)
    weighted = goal.draws_needed(tuning.weights.relative_variance)
    if counted > settings.max_draws:
        return counted < weighted
    size = settings.piece_size(name)
    drawn_anyway = math.ceil(settings.min_draws / size) * size  # For the capacity.
    counting_cost = (counted - drawn_anyway) * settings.num_subcarriers
    weighted_cost = _WEIGHTED_COST * max(weighted, settings.weighted_piece_size)
    return counting_cost <= weighted_cost or not tuning.weights.passes_check


def doubt(settings: Settings, weights: WeightTotals, lower_bound: float) -> str:
    """Why the rate may be far too low, or "". The bound can be the rate, so chance may pass it."""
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
