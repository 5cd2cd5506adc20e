"""The choice of the sent vector `x`, and of the wrong one `x'` towards which a draw is tilted.

The difference `d = x' - x` is likely to be an error if `dᴴ G d` is small, for `G = E[Hᴴ H]`. So it
is drawn with a probability near `exp(-t dᴴ G d)`. A triangular factor of `G` turns that into one
small choice for each level, so that nothing is enumerated (Klein, 2000).

Fading makes the true chance of an error fall like a power of `dᴴ G d`, which is a mixture of such
Gaussians. So each draw takes one component of a mixture, with its own `t`. It also takes a pivot,
the first level at which `x'` differs from `x`, so that `d` is never zero.

A few long differences may make `H d` almost vanish, or null one tap. They can cause most errors,
and the mixture seldom meets them. So half the draws come from a list of the dominant errors.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ...._array import Array
from ...._model.constellations import Alphabet
from ...._model.correlation import adjoint
from ...._model.narrowband import SubcarrierChannel
from .differences import MAX_PLACES, Levels, Steps

NUM_COMPONENTS = 8

_LARGEST_EXPONENT = 30.0  # `t dᴴ G d` of the shortest `d`. Beyond this, every choice is certain.
MAX_CONDITION = 1e11  # Of the matrices that are factored.
_LISTED_SHARE = 0.5  # Of the draws of a member that is among the dominant errors.


def _scales(channel: SubcarrierChannel, points: Array, no: float) -> Array:
    """[M, T], from one that reaches every pair of vectors to one that finds only the closest."""
    gram = channel.gram
    variance = 2 * points.var()
    # The nearest neighbours of a few points stand for those of all.
    gaps = np.abs(points[:: 1 + points.size // 64, None] - points) ** 2
    least_gap = np.min(gaps, initial=variance, where=gaps > 0)
    total = np.maximum(np.einsum("mtt->m", gram).real, 1e-100) * variance
    shortest = np.maximum(np.linalg.eigvalsh(gram)[:, 0] * least_gap, total / MAX_CONDITION)
    # The chance of an error never falls faster than `exp(-dᴴ G d / 4 no)`.
    largest = np.minimum(min(4 * channel.num_rx_ant, _LARGEST_EXPONENT) / shortest, 1 / (4 * no))
    return np.geomspace(np.minimum(1 / total, largest / 10), largest, NUM_COMPONENTS, axis=1)


def lower_triangles(forms: Array) -> Array:
    """`L` with `Lᴴ L = form`, so that a stream's row holds only earlier streams."""
    return adjoint(np.linalg.cholesky(forms[..., ::-1, ::-1])[..., ::-1, ::-1])


def _choose(rng: np.random.Generator, odds: Array) -> Array:
    """One row for each column of `odds`, in proportion to them."""
    sums = odds.cumsum(0)
    return np.count_nonzero(sums <= rng.random(sums.shape[1]) * sums[-1], 0)


class GaussianMixture:
    """Draws wrong vectors, and gives the probability of any.

    `shares` [levels, T] say how often each pivot and component is taken.
    """

    def __init__(
        self, channel: SubcarrierChannel, levels: Levels, points: Array, no: float
    ) -> None:
        self._levels = levels
        # A level allows for the later ones as if they were Gaussians of the constellation's size.
        self._ridge = 1 / (2 * points.var())
        forms = _scales(channel, points, no)[..., None, None] * channel.gram[:, None]
        forms += self._ridge * np.eye(channel.num_tx_ant)
        self._triangles = np.ascontiguousarray(lower_triangles(forms).transpose(2, 3, 1, 0))

    def draw(self, rng: np.random.Generator, shares: Array, members: Array, sent: Array) -> Array:
        chosen = rng.choice(shares.size, len(sent), p=shares.ravel())
        pivots, components = np.divmod(chosen, NUM_COMPONENTS)
        triangles = self._triangles[:, :, components, members][:, :, None]
        places = self._levels.to_places(sent)
        wrong = places.copy()
        self._walk(triangles, places, wrong, pivots, rng)
        return self._levels.to_vectors(wrong)

    def log_chances(self, shares: Array, members: Array, sent: Array, wrong: Array) -> Array:
        """[T, n]: the log of the probability that `draw` takes a component and gives `wrong`."""
        levels, pivots = self._levels, self._levels.pivots(sent, wrong)
        places = levels.to_places(sent), levels.to_places(wrong)
        return self._walk(self._triangles[..., members], *places, pivots) + np.log(shares[pivots].T)

    def _walk(
        self,
        triangles: Array,
        sent: Array,
        wrong: Array,
        pivots: Array,
        rng: np.random.Generator | None = None,
    ) -> Array:
        """The log probability [T, n] of the places `wrong`, for triangles [N_t, N_t, T, n].

        With `rng` there is one component for each draw, and `wrong` is drawn on the way.
        """
        levels, each = self._levels, np.arange(len(sent))
        differences = np.zeros((levels.num_streams, 1, len(sent)), complex)
        log_chances = np.zeros(triangles.shape[2:])
        for level in range(levels.count):
            stream, axis = divmod(level, levels.num_axes)
            diagonal = triangles[stream, stream].real
            earlier = np.sum(triangles[stream, :stream] * differences[:stream], 0)
            steps = levels.values[axis][:, None] - levels.values[axis, sent[:, level]]
            # `-|diagonal step + earlier|²`, without the ridge's part and what no place changes.
            logits = (self._ridge - diagonal**2) * (steps.real**2 + steps.imag**2)[:, None]
            logits -= (2 * diagonal * earlier.real) * steps.real[:, None]
            logits -= (2 * diagonal * earlier.imag) * steps.imag[:, None]
            at_pivot, is_free = np.flatnonzero(pivots == level), pivots <= level
            logits[sent[at_pivot, level], :, at_pivot] = -np.inf
            logits -= logits.max(0)
            odds = np.exp(logits)
            if rng is not None:
                wrong[is_free, level] = _choose(rng, odds[:, 0, is_free])
            log_chances += is_free * (logits[wrong[:, level], :, each].T - np.log(odds.sum(0)))
            differences[stream, 0] += steps[wrong[:, level], each]
        return log_chances


@dataclass(frozen=True)
class DominantErrors:
    """E differences, in the order of their members."""

    members: Array  # [E]
    steps: Array  # [E, levels]
    shares: Array  # [E], which add up to 1 for each member that has any

    def draw(self, rng: np.random.Generator, members: Array) -> Array:
        """One entry's steps for each of `members`, which must be on the list."""
        first, end = (np.searchsorted(self.members, members, side) for side in ("left", "right"))
        sums = np.r_[0, np.cumsum(self.shares)]
        entries = np.searchsorted(sums, sums[first] + rng.random(len(members)), "right") - 1
        return self.steps[np.clip(entries, first, end - 1)]

    def shares_of(self, members: Array, steps: Array) -> Array:
        """The probability that `draw` gives these steps, which is 0 if they are not listed."""
        (listed, shares), wanted = self._by_key, _as_keys(members, steps)
        entries = np.searchsorted(listed, wanted) % len(listed)
        return np.where(listed[entries] == wanted, shares[entries], 0)

    @functools.cached_property
    def _by_key(self) -> tuple[Array, Array]:
        keys = _as_keys(self.members, self.steps)
        order = np.argsort(keys)
        return keys[order], self.shares[order]


def _as_keys(members: Array, steps: Array) -> Array:
    """Each member and its steps as one string of bytes."""
    rows = np.ascontiguousarray(np.c_[members, steps], np.int32)
    return rows.view(f"S{4 * rows.shape[1]}")[:, 0]


@dataclass(frozen=True)
class VectorProposal:
    """What the tuning run has tuned of this choice."""

    mixture_shares: Array  # [levels, T], how often each pivot and component is taken
    dominant: DominantErrors | None = None

    def listed_shares(self, members: Array) -> Array:
        """For each of `members`, the share of its draws that come from the dominant errors."""
        return _LISTED_SHARE * np.isin(members, self.dominant.members if self.dominant else [])


class ErrorVectors:
    """Draws from the Gaussian mixture, which reaches every pair, and from the dominant errors."""

    def __init__(self, channel: SubcarrierChannel, alphabet: Alphabet, no: float) -> None:
        self.levels = Levels(alphabet, channel.num_tx_ant)
        self.mixture = GaussianMixture(channel, self.levels, np.array(alphabet.points), no)
        self.steps = Steps(self.levels) if self.levels.num_places <= MAX_PLACES else None
        self._num_points = alphabet.size

    def draw_sent(self, rng: np.random.Generator, count: int) -> Array:
        return rng.integers(self._num_points, size=(count, self.levels.num_streams))

    def draw(
        self, rng: np.random.Generator, proposal: VectorProposal, members: Array
    ) -> tuple[Array, Array]:
        """Sent vectors and wrong ones, both [n, N_t]."""
        sent = self.draw_sent(rng, len(members))
        wrong = np.empty_like(sent)
        listed = rng.random(len(members)) < proposal.listed_shares(members)
        wrong[~listed] = self.mixture.draw(
            rng, proposal.mixture_shares, members[~listed], sent[~listed]
        )
        if self.steps and proposal.dominant:
            steps = proposal.dominant.draw(rng, members[listed])
            sent[listed], wrong[listed] = self.steps.draw_vectors(rng, steps)
        return sent, wrong

    def log_chances(
        self, proposal: VectorProposal, members: Array, sent: Array, wrong: Array
    ) -> Array:
        """The log of the probability that `draw` gives these pairs, over that of the sent vector.

        It is [T + 1, n], for the way through each component and, last, through the dominant errors.
        """
        listed = proposal.listed_shares(members)
        by_mixture = self.mixture.log_chances(proposal.mixture_shares, members, sent, wrong)
        by_list = np.full(len(members), -np.inf)
        if self.steps and proposal.dominant:
            steps = self.steps.between(sent, wrong)
            shares = listed * proposal.dominant.shares_of(members, steps)
            np.log(shares, by_list, where=shares > 0)
            by_list -= self.steps.log_share_of_sent(steps)
        return np.vstack([by_mixture + np.log1p(-listed), by_list])
