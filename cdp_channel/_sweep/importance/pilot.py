"""A short run that tunes the sampler, and measures what it and counting would cost.

Its draws enter no result. So neither the tuning nor the choice of the method can bias one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from ..._array import Array
from .error_vectors import NUM_COMPONENTS, DominantErrors, VectorProposal
from .sampler import ImportanceSampler, Proposal, WeightedErrors, member_shares
from .weights import WeightTotals

_DRAWS = 2048  # In each round.
_DRAWS_PER_MEMBER = 8
_LISTED_EACH, _MAX_LISTED = 2**12, 2**15  # For one member, and for all.
_WEIGHED = 2**11  # Candidates for the dominant errors, over all members.
_WEIGHED_EACH_WITH_PHASES, _WEIGHED_WITH_PHASES = 2**14, 2**17
_PHASE_DRAWS = 4  # For the bound of a listed difference.
_EVEN_SHARE = 0.3  # Of the draws, spread over all pivots and components whatever the tuning says.
_DECIMALS = 4  # Of what is tuned, so that no last bit of a matrix product decides a draw.


@dataclass(frozen=True)
class Pilot:
    proposal: Proposal
    weights: WeightTotals  # Of draws from that proposal.
    counting_variance: float  # What `weights.relative_variance` would be if errors were counted.


def _search(
    sampler: ImportanceSampler, rng: np.random.Generator
) -> tuple[DominantErrors | None, Array]:
    """The shortlist, and the log of the part of each member's union bound that the search found."""
    weights, steps = sampler.channel.weights, sampler.vectors.steps
    if steps is None:
        return None, np.full(len(weights), -np.inf)

    def log_bounds_of(members: Array, found: Array, repeats: int) -> Array:
        pairs = (steps.draw_vectors(rng, found) for _ in range(repeats))
        log_sums = np.logaddexp.reduce([sampler.log_bounds(rng, members, *pair) for pair in pairs])
        return np.round(log_sums - math.log(repeats) + steps.log_share_of_sent(found), _DECIMALS)

    # Where rays can cancel, the shortest differences need not be the worst.
    has_phases = sampler.channel.num_rays > 1
    count = min(_WEIGHED_WITH_PHASES // len(weights), _WEIGHED_EACH_WITH_PHASES)
    count = max(count if has_phases else _WEIGHED // len(weights), _DRAWS_PER_MEMBER)
    found, is_sure = steps.shortest(sampler.vectors.mixture.sharpest_triangles, count)
    members = np.repeat(np.arange(len(weights)), found.shape[1])
    found, is_sure = found.reshape(len(members), -1), is_sure.ravel()
    log_bounds = log_bounds_of(members, found, 1)
    by_member = np.logaddexp.reduce(log_bounds.reshape(len(weights), -1), 1)
    order = np.argsort(-np.log(weights[members]) - log_bounds, kind="stable")
    kept = np.sort(order[is_sure[order]][: min(_LISTED_EACH * len(weights), _MAX_LISTED)])
    if not kept.size:
        return None, by_member
    members, found, log_bounds = members[kept], found[kept], log_bounds[kept]
    if has_phases:
        log_bounds = np.logaddexp(log_bounds, log_bounds_of(members, found, _PHASE_DRAWS))
    groups = np.split(log_bounds, np.unique(members, return_index=True)[1][1:])
    # The bounds are estimates, so some draws follow their square roots.
    shares = np.concatenate([0.7 * softmax(logs) + 0.3 * softmax(logs / 2) for logs in groups])
    return DominantErrors(members, found, shares), by_member


def _member_bounds(
    sampler: ImportanceSampler, rng: np.random.Generator, proposal: VectorProposal, least: Array
) -> Array:
    """The log of each member's union bound. After a look at all, the worst get more draws."""
    weights, vectors = sampler.channel.weights, sampler.vectors
    size = len(weights)
    members = np.repeat(np.arange(size), max(_DRAWS // 8 // size, _DRAWS_PER_MEMBER))
    log_sums, counts = np.full(size, -np.inf), np.zeros(size)
    for _ in range(1 if size == 1 else 2):
        for block in (members[draws] for draws in sampler.blocks(len(members))):
            pair = vectors.draw(rng, proposal, block)
            log_chances = np.logaddexp.reduce(vectors.log_chances(proposal, block, *pair))
            np.logaddexp.at(log_sums, block, sampler.log_bounds(rng, block, *pair) - log_chances)
        counts += np.bincount(members, minlength=size)
        log_bounds = np.round(np.maximum(log_sums - np.log(counts), least), _DECIMALS)
        members = rng.choice(size, max(4 * size, _DRAWS), p=member_shares(weights, log_bounds))
    return log_bounds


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


def run_pilot(sampler: ImportanceSampler, rng: np.random.Generator) -> Pilot:
    shape = sampler.vectors.levels.count, NUM_COMPONENTS
    even = np.full(shape, 1 / math.prod(shape))
    dominant, least = _search(sampler, rng)
    untuned = VectorProposal(even, dominant)
    log_bounds = _member_bounds(sampler, rng, untuned, least)
    errors = sampler.draw(rng, Proposal(log_bounds, untuned), _DRAWS)
    proposal = Proposal(log_bounds, VectorProposal(_tuned_shares(errors, even), dominant))
    errors = sampler.draw(rng, proposal, _DRAWS)
    weights = WeightTotals.of(_DRAWS, errors.log_weights, errors.is_listed)
    counting_variance = math.inf
    if weights.rate**2 > 0:  # A counted draw gives its share of wrong bits.
        mean_square = math.exp(logsumexp(errors.log_weights, b=errors.wrong_bits)) / _DRAWS
        counting_variance = max(mean_square / weights.rate**2 - 1, 0)
    return Pilot(proposal, weights, counting_variance)
