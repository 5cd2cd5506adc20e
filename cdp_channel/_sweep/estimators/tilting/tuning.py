"""A short run that tunes the sampler, and measures what it and counting would cost.

Its draws enter no result. So neither the tuning nor the choice of the method can bias one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from ...._array import Array
from ...statistics.weights import WeightTotals
from .error_vectors import NUM_COMPONENTS, DominantErrors, VectorProposal
from .sampler import ImportanceSampler, Proposal, WeightedErrors, member_shares

_DRAWS = 2048  # In each round.
_DRAWS_PER_MEMBER = 8
_EFFECTIVE_DRAWS = 20  # On which a member's bound must rest to be more than a guess.
_LISTED_EACH, _MAX_LISTED = 2**13, 2**15  # For one member, and for all.
_PHASE_DRAWS = 4  # For the bound of a listed difference.
_EVEN_SHARE = 0.3  # Of the draws, spread over all pivots and components whatever the tuning says.
_DECIMALS = 4  # Of what is tuned, so that no last bit of a matrix product decides a draw.


@dataclass(frozen=True)
class Tuning:
    """Users' checkpoints hold these fields by name, and those of the proposal."""

    proposal: Proposal
    weights: WeightTotals  # Of draws from that proposal.
    counting_variance: float  # What `weights.relative_variance` would be if errors were counted.


def _dominant_errors(
    sampler: ImportanceSampler, rng: np.random.Generator, found: tuple[Array, Array] | None
) -> tuple[DominantErrors | None, Array]:
    """The worst of the differences `found`, and the log of their part of each member's bound."""
    weights, table = sampler.channel.weights, sampler.vectors.steps
    by_member = np.full(len(weights), -np.inf)
    if table is None or found is None or not found[0].size:
        return None, by_member

    def log_bounds_of(members: Array, steps: Array, repeats: int) -> Array:
        pairs = (table.draw_vectors(rng, steps) for _ in range(repeats))
        log_sums = np.logaddexp.reduce([sampler.log_bounds(rng, members, *pair) for pair in pairs])
        return np.round(log_sums - math.log(repeats) + table.log_share_of_sent(steps), _DECIMALS)

    members, steps = found
    log_bounds = log_bounds_of(members, steps, 1)
    np.logaddexp.at(by_member, members, log_bounds)
    order = np.argsort(-np.log(weights[members]) - log_bounds, kind="stable")
    kept = np.sort(order[: min(_LISTED_EACH * len(weights), _MAX_LISTED)])
    members, steps, log_bounds = members[kept], steps[kept], log_bounds[kept]
    if sampler.channel.num_rays > 1:
        log_bounds = np.logaddexp(log_bounds, log_bounds_of(members, steps, _PHASE_DRAWS))
    groups = np.split(log_bounds, np.unique(members, return_index=True)[1][1:])
    # The bounds are estimates, so some draws follow their square roots.
    shares = np.concatenate([0.7 * softmax(logs) + 0.3 * softmax(logs / 2) for logs in groups])
    return DominantErrors(members, steps, shares), by_member


def _member_bounds(
    sampler: ImportanceSampler, rng: np.random.Generator, proposal: VectorProposal, least: Array
) -> tuple[Array, Array]:
    """The log of each member's union bound, and whether that is only a cautious guess.

    Several rays may cancel at phases that no draw has met. A member whose estimate rests on a few
    draws is then taken to be as bad as if they could. The worst members get a second look.
    """
    weights, vectors = sampler.channel.weights, sampler.vectors
    size = len(weights)
    members = np.repeat(np.arange(size), max(_DRAWS // 8 // size, _DRAWS_PER_MEMBER))
    (log_sums, log_squares, log_cautious), counts = np.full((3, size), -np.inf), np.zeros(size)
    has_rays = np.count_nonzero(sampler.channel.rays.any((2, 3)), 1) > 1
    for _ in range(1 if size == 1 else 2):
        for block in (members[draws] for draws in sampler.blocks(len(members))):
            pair = vectors.draw(rng, proposal, block)
            log_chances = np.logaddexp.reduce(vectors.log_chances(proposal, block, *pair))
            log_terms = sampler.log_bounds(rng, block, *pair) - log_chances
            np.logaddexp.at(log_sums, block, log_terms)
            np.logaddexp.at(log_squares, block, 2 * log_terms)
            if size > 1 and has_rays.any():
                np.logaddexp.at(
                    log_cautious, block, sampler.log_cautious(block, *pair) - log_chances
                )
        counts += np.bincount(members, minlength=size)
        is_guess = has_rays & (2 * log_sums - log_squares < math.log(_EFFECTIVE_DRAWS))
        is_guess &= log_cautious > log_sums
        log_bounds = np.where(is_guess, log_cautious, log_sums) - np.log(counts)
        log_bounds = np.asarray(np.round(np.maximum(log_bounds, least), _DECIMALS))
        members = rng.choice(size, max(4 * size, _DRAWS), p=member_shares(weights, log_bounds))
    return log_bounds, is_guess


def _tuned_shares(errors: WeightedErrors, even: Array) -> Array:
    """Shares that follow what each pivot and component has added to the error rate."""
    parts = np.zeros_like(even)
    if errors.pivots.size:
        by_way = softmax(errors.log_chances, 0) * softmax(errors.log_weights)
        np.add.at(parts, errors.pivots, by_way[:NUM_COMPONENTS].T)
    shares = (
        np.round(parts / (parts.sum() or 1), _DECIMALS) * (1 - _EVEN_SHARE) + even * _EVEN_SHARE
    )
    return shares / shares.sum()


def tune(
    sampler: ImportanceSampler, rng: np.random.Generator, found: tuple[Array, Array] | None
) -> Tuning:
    """`found` is what `find_differences` gave."""
    shape = sampler.vectors.levels.count, NUM_COMPONENTS
    even = np.full(shape, 1 / math.prod(shape))
    dominant, least = _dominant_errors(sampler, rng, found)
    untuned = VectorProposal(even, dominant)
    log_bounds, is_guess = _member_bounds(sampler, rng, untuned, least)
    errors = sampler.draw(rng, Proposal(log_bounds, is_guess, untuned), _DRAWS)
    proposal = Proposal(log_bounds, is_guess, VectorProposal(_tuned_shares(errors, even), dominant))
    errors = sampler.draw(rng, proposal, _DRAWS)
    weights = sampler.totals(proposal, errors, _DRAWS)
    counting_variance = math.inf
    if weights.rate**2 > 0:  # A counted draw gives its share of wrong bits.
        mean_square = math.exp(logsumexp(errors.log_weights, b=errors.wrong_bits)) / _DRAWS
        counting_variance = max(mean_square / weights.rate**2 - 1, 0)
    return Tuning(proposal, weights, counting_variance)
