"""Weighted errors at one SNR, from draws that are tilted towards them and a few plain ones.

Both kinds of draw can lead to the same error. So its weight is its true density over the sum of
the densities with which the two kinds reach it. That is unbiased for any choice of the shares.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ...._array import Array
from ...._backends import numpy_ops
from ...._detection.detect import detect
from ...._detection.detector import Detector
from ...._detection.points import Points
from ...._model.constellations import Alphabet
from ...._model.narrowband import SubcarrierChannel
from ...statistics.weights import WeightTotals
from .error_vectors import NUM_COMPONENTS, ErrorVectors, VectorProposal
from .tilts import Midpoint, Tilt, gaussian, tilt_phases, times

_BLOCK_ENTRIES = 2**19  # Numbers in the largest array of a block of draws.
# Most draws follow the members' estimated parts of the error rate. The estimates may be too low, so
# others follow their square roots, and some go to all members alike.
_POWERS, _SHARES = np.array([1.0, 0.5, 0.0]), np.array([0.6, 0.25, 0.15])
_LEAST_UNTILTED, _MOST_UNTILTED = 0.02, 0.5


def member_shares(weights: Array, log_bounds: Array) -> Array:
    """How often to draw each member, from its probability and a bound on its error rate."""
    log_parts = np.log(weights) + np.minimum(log_bounds, 0)
    return _SHARES @ softmax(_POWERS[:, None] * log_parts, 1)


def untilted_shares(log_bounds: Array) -> Array:
    """For each member, the share of its draws that are plain.

    Where errors are frequent, many wrong vectors beat the sent one, and the chosen one rarely
    wins. Plain draws do better there, and they put a limit on every weight.
    """
    return np.clip(np.exp(np.minimum(log_bounds, 0)), _LEAST_UNTILTED, _MOST_UNTILTED)


@dataclass(frozen=True)
class Proposal:
    """What the tuning run has tuned."""

    log_bounds: Array  # [M], an estimate of each member's Chernoff bound on the bit error rate
    is_guess: Array  # [M], true where the tuning could not establish that bound
    vectors: VectorProposal


@dataclass(frozen=True)
class Errors:
    """The draws that ended in an error that counts."""

    members: Array
    sent: Array
    wrong: Array
    log_ratios: Array  # The tilted density of the channel and the noise, over the true one.


@dataclass(frozen=True)
class WeightedErrors:
    """The same, as the tuning run and the totals need them."""

    log_weights: Array  # Of what each adds to the sum of the draws' bit error rates.
    members: Array
    wrong_bits: Array  # Their share of the vector's bits.
    pivots: Array
    log_chances: Array  # [T + 1, n], of each way to choose this wrong vector


class ImportanceSampler:
    """Draws errors on one subcarrier of a channel."""

    def __init__(
        self, channel: SubcarrierChannel, alphabet: Alphabet, detector: Detector, snr_db: float
    ) -> None:
        self.channel, self._alphabet = channel, alphabet
        self._detector = dataclasses.replace(detector, output="symbol")
        self._points = np.array(alphabet.points)
        self._no = channel.num_tx_ant / 10 ** (snr_db / 10)
        self.vectors = ErrorVectors(channel, alphabet, self._no)
        choices = NUM_COMPONENTS * max(self.vectors.levels.num_places, channel.num_tx_ant**2)
        entries = max(channel.entries_per_draw, channel.num_rx_ant**2, choices)
        self._block_size = max(_BLOCK_ENTRIES // entries, 1)

    def log_bounds(
        self, rng: np.random.Generator, members: Array, sent: Array, wrong: Array
    ) -> Array:
        """The log of each pair's Chernoff bound times its share of wrong bits.

        With rays it is an unbiased estimate, from one draw of their phases.
        """

        def block(draws: slice) -> Array:
            differences = self._differences(sent[draws], wrong[draws])
            tilt = Tilt(self.channel, members[draws], differences, self._no)
            phases, log_density = tilt_phases(tilt.ray_parts, rng)
            return tilt.log_chernoff_bound(phases) - log_density

        bounds = np.concatenate([block(draws) for draws in self.blocks(len(members))])
        return bounds + np.log(self._wrong_bits(sent, wrong))

    def log_cautious(self, members: Array, sent: Array, wrong: Array) -> Array:
        """The same as if the rays faded, unless no phases can make them cancel that far."""
        differences = self._differences(sent, wrong)
        faded = Tilt(self._without_rays, members, differences, self._no)
        as_scatter = faded.log_chernoff_bound(np.zeros((len(members), 0)))
        at_worst = Tilt(self.channel, members, differences, self._no).log_bound_at_any_phases()
        return np.minimum(as_scatter, at_worst) + np.log(self._wrong_bits(sent, wrong))

    @functools.cached_property
    def _without_rays(self) -> SubcarrierChannel:
        return self.channel.without_rays()

    def totals(self, proposal: Proposal, errors: WeightedErrors, count: int) -> WeightTotals:
        is_guess = proposal.is_guess
        guessed = self.channel.weights[is_guess] @ np.exp(
            np.minimum(proposal.log_bounds[is_guess], 0)
        )
        is_listed = np.isfinite(errors.log_chances[-1])
        return WeightTotals.of(
            count, errors.log_weights, is_listed, is_guess[errors.members], guessed
        )

    def draw(self, rng: np.random.Generator, proposal: Proposal, count: int) -> WeightedErrors:
        """The errors in `count` draws."""
        weights = self.channel.weights
        shares, untilted = (
            member_shares(weights, proposal.log_bounds),
            untilted_shares(proposal.log_bounds),
        )
        all_members, parts = rng.choice(len(weights), count, p=shares), []
        for members in (all_members[draws] for draws in self.blocks(count)):
            is_untilted = rng.random(len(members)) < untilted[members]
            for errors in (
                self._untilted(rng, members[is_untilted]),
                self._tilted(rng, proposal.vectors, members[~is_untilted]),
            ):
                parts.append(
                    vars(self._weigh(errors, proposal.vectors, weights / shares, untilted))
                )
        return WeightedErrors(
            **{name: np.concatenate([part[name] for part in parts], -1) for name in parts[0]}
        )

    def _weigh(
        self, errors: Errors, proposal: VectorProposal, member_ratios: Array, untilted: Array
    ) -> WeightedErrors:
        members, pair = errors.members, (errors.sent, errors.wrong)
        log_chances = self.vectors.log_chances(proposal, members, *pair)
        wrong_bits = self._wrong_bits(*pair)
        log_tilted = np.logaddexp.reduce(log_chances) + errors.log_ratios
        log_density = np.logaddexp(
            np.log(untilted[members]), np.log1p(-untilted[members]) + log_tilted
        )
        log_weights = np.log(wrong_bits * member_ratios[members]) - log_density
        return WeightedErrors(
            log_weights, members, wrong_bits, self.vectors.levels.pivots(*pair), log_chances
        )

    def _tilted(self, rng: np.random.Generator, proposal: VectorProposal, members: Array) -> Errors:
        sent, wrong = self.vectors.draw(rng, proposal, members)
        differences = self._differences(sent, wrong)
        tilt = Tilt(self.channel, members, differences, self._no)
        phases, log_density = tilt_phases(tilt.ray_parts, rng)
        h = self.channel.matrices(members, tilt.draw_white(rng, phases), phases)
        midpoint = Midpoint(times(h, differences), self._no)
        noise = midpoint.push_past(rng, self._draw_noise(rng, members))
        log_ratios = log_density - tilt.log_chernoff_bound(phases) - midpoint.log_weight
        is_hit = (self._detect(h, sent, noise) == wrong).all(1)
        return Errors(members[is_hit], sent[is_hit], wrong[is_hit], log_ratios[is_hit])

    def _untilted(self, rng: np.random.Generator, members: Array) -> Errors:
        channel, sent = self.channel, self.vectors.draw_sent(rng, len(members))
        phases = rng.uniform(0, 2 * np.pi, (len(members), channel.num_rays))
        h = channel.matrices(members, gaussian(rng, len(members), channel.rank), phases)
        noise = self._draw_noise(rng, members)
        wrong = self._detect(h, sent, noise)
        is_error = (wrong != sent).any(1)
        members, sent, wrong, phases, h, noise = (
            x[is_error] for x in (members, sent, wrong, phases, h, noise)
        )
        differences = self._differences(sent, wrong)
        tilt = Tilt(channel, members, differences, self._no)
        midpoint = Midpoint(times(h, differences), self._no)
        log_density = tilt_phases(tilt.ray_parts, phases)[1]
        log_ratios = log_density - tilt.log_chernoff_bound(phases) - midpoint.log_weight
        return Errors(
            members, sent, wrong, np.where(midpoint.is_passed_by(noise), log_ratios, -np.inf)
        )

    def blocks(self, count: int) -> list[slice]:
        """`count` draws in parts that fit the processor's cache."""
        return [slice(i, i + self._block_size) for i in range(0, count, self._block_size)]

    def _draw_noise(self, rng: np.random.Generator, members: Array) -> Array:
        return np.sqrt(self._no) * gaussian(rng, len(members), self.channel.num_rx_ant)

    def _differences(self, sent: Array, wrong: Array) -> Array:
        return self._points[wrong] - self._points[sent]

    @functools.cached_property
    def _num_ones(self) -> Array:
        return np.sum(self._alphabet.labels(), 1)

    def _wrong_bits(self, sent: Array, wrong: Array) -> Array:
        return self._num_ones[sent ^ wrong].mean(1) / self._alphabet.num_bits

    def _detect(self, h: Array, sent: Array, noise: Array) -> Array:
        y = times(h, self._points[sent]) + noise
        no = np.asarray(self._no)
        return detect(numpy_ops, self._detector, Points(self._alphabet), y, h, no=no)
