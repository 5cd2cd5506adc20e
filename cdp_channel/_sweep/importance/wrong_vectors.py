"""The choice of the sent vector, and of the wrong one at which a draw aims."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._array import Array
from ..._model.constellations import Alphabet
from ..narrowband import SubcarrierChannel
from .ladder import Ladder
from .levels import Levels
from .shortlist import MAX_PLACES, Shortlist, Steps

_LISTED_SHARE = 0.5  # Of the draws of a member that is on the shortlist.


@dataclass(frozen=True)
class VectorAim:
    """What the pilot has tuned of this choice."""

    ladder_shares: Array  # [levels, T], how often each pivot and temperature is taken
    shortlist: Shortlist | None = None

    def listed_shares(self, members: Array) -> Array:
        """For each of `members`, the share of its draws that come from the shortlist."""
        return _LISTED_SHARE * np.isin(members, self.shortlist.members if self.shortlist else [])


class WrongVectors:
    """A mixture of the ladder, which reaches every pair of vectors, and the shortlist."""

    def __init__(self, channel: SubcarrierChannel, alphabet: Alphabet, no: float) -> None:
        self.levels = Levels(alphabet, channel.num_tx_ant)
        self.ladder = Ladder(channel, self.levels, np.array(alphabet.points), no)
        self.steps = Steps(self.levels) if self.levels.num_places <= MAX_PLACES else None
        self._num_points = alphabet.size

    def draw_sent(self, rng: np.random.Generator, count: int) -> Array:
        return rng.integers(self._num_points, size=(count, self.levels.num_streams))

    def draw(self, rng: np.random.Generator, aim: VectorAim, members: Array) -> tuple[Array, Array]:
        """Sent vectors and wrong ones, both [n, N_t]."""
        sent = self.draw_sent(rng, len(members))
        wrong = np.empty_like(sent)
        listed = rng.random(len(members)) < aim.listed_shares(members)
        wrong[~listed] = self.ladder.draw(rng, aim.ladder_shares, members[~listed], sent[~listed])
        if self.steps and aim.shortlist:
            steps = aim.shortlist.draw(rng, members[listed])
            sent[listed], wrong[listed] = self.steps.draw_vectors(rng, steps)
        return sent, wrong

    def log_chances(self, aim: VectorAim, members: Array, sent: Array, wrong: Array) -> Array:
        """The log of the probability that `draw` gives these pairs, over that of the sent vector.

        It is [T + 1, n], for the way through each temperature and, last, through the shortlist.
        """
        listed = aim.listed_shares(members)
        by_ladder = self.ladder.log_chances(aim.ladder_shares, members, sent, wrong)
        by_list = np.full(len(members), -np.inf)
        if self.steps and aim.shortlist:
            steps = self.steps.between(sent, wrong)
            shares = listed * aim.shortlist.shares_of(members, steps)
            np.log(shares, by_list, where=shares > 0)
            by_list -= self.steps.log_share_of_sent(steps)
        return np.vstack([by_ladder + np.log1p(-listed), by_list])
