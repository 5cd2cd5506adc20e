"""Links whose block error rates have closed forms, on random channels.

A block fails if the energy that it gathers, times the SNR, is below a random need. The need has a
gamma distribution, whose `order` says how sharp the waterfall is. The energy weights antennas,
symbols and subcarriers unevenly, so that no score of a fade matches it.

With the energy `Q`, the block fails if a Poisson number of mean `order ρ Q` is below `order`. For a
Gaussian channel the generating function of that number is known, and its coefficients follow from
a recursion in which nothing cancels. Nothing here is taken from the package's own statistics.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import j0
from stack import numpy

import cdp_channel as cdp

SYMBOLS, SUBCARRIERS, SPACING = 3, 8, 120e3


def failure_chance(variances, offsets, order, snr_db):
    """For the energy `Σ |sqrt(variance) g + sqrt(offset)|²`, with white complex `g`."""
    mu, nu = (order * 10 ** (snr_db / 10) * np.asarray(x, float) for x in (variances, offsets))
    q, m = mu / (1 + mu), np.arange(1, order)[:, None]
    terms = (q**m + m * nu * q ** (m - 1) / (1 + mu) ** 2).sum(1)
    chances = [np.exp(-np.sum(np.log1p(mu) + nu / (1 + mu)))]
    for n in range(1, order):
        chances.append(terms[:n] @ chances[::-1] / n)
    return sum(chances)


def exponential(r, size):
    lag = np.subtract.outer(np.arange(size), np.arange(size))
    return np.where(lag >= 0, r + 0j, np.conj(r)) ** np.abs(lag)


def spectrum(taps, doppler, weights):
    """The variances and offsets of the weighted energy of one transmit antenna.

    `taps` are the delays, powers, real `r_rx` and K factors. A ray arrives at right angles.
    """
    seconds, hertz = np.arange(SYMBOLS) / SPACING, np.arange(SUBCARRIERS) * SPACING
    in_time = j0(2 * np.pi * doppler * np.subtract.outer(seconds, seconds))
    covariance, mean = 0, np.zeros(weights.size, complex)
    for delay, power, r, k in zip(*taps, strict=True):
        turn = np.exp(-2j * np.pi * hertz * delay)
        spatial = exponential(r, len(weights))
        covariance += (
            power / (1 + k) * np.kron(np.kron(spatial, in_time), np.outer(turn, turn.conj()))
        )
        mean += np.sqrt(power * k / (1 + k)) * np.tile(turn, len(weights) * SYMBOLS)
    root = np.sqrt(weights.ravel())
    variances, vectors = np.linalg.eigh(root[:, None] * covariance * root)
    return variances.clip(0), np.abs(vectors.conj().T @ (root * mean)) ** 2


@dataclass
class KnownLink:
    """It is called as `make_link`. Each transmit antenna sends one block of two bits."""

    weights: np.ndarray  # [N_r, symbols, subcarriers]
    order: int
    spectra: list  # Pairs of a probability and what `spectrum` gives.
    floor: float = 0.0  # The chance that a block fails for no reason.
    overload: float = np.inf  # A block fails if its energy is above this.

    def __call__(self, channel):
        from sionna.phy import config
        from sionna.phy.ofdm import ResourceGrid

        generate = cdp.GenerateOFDMChannel(channel, ResourceGrid(SYMBOLS, SUBCARRIERS, SPACING))

        def link(batch_size, snr_db):
            power = np.abs(numpy(generate(batch_size))[:, 0]) ** 2
            energy = np.einsum("brutsf,rsf->but", power, self.weights).reshape(batch_size, -1)
            need = config.np_rng.gamma(self.order, 1 / self.order, energy.shape)
            fails = (energy * 10 ** (float(snr_db) / 10) < need) | (energy > self.overload)
            fails |= config.np_rng.random(energy.shape) < self.floor
            return np.zeros((*fails.shape, 2)), np.stack([fails, 0 * fails], -1)

        return link

    def bler(self, snr_db):
        """Without its floor and its overload."""
        return sum(p * failure_chance(*each, self.order, snr_db) for p, each in self.spectra)

    def snr_at(self, bler):
        return brentq(lambda snr_db: np.log(self.bler(snr_db) / bler + 1e-300), -20, 90)


def random_taps(rng, has_ray):
    count = rng.integers(1, 5)
    delays = np.r_[0, np.sort(rng.uniform(0, 1.5e-6, count - 1))]
    powers = 10 ** rng.uniform(-1.5, 0, count)
    k_factors = np.r_[has_ray * 10 ** rng.uniform(-0.5, 0.8), np.zeros(count - 1)]
    return delays, powers / powers.sum(), rng.uniform(0.01, 0.95, count), k_factors


def random_case(seed):
    """A link and a channel: with or without a ray, moving or not, and at times an ensemble."""
    rng = np.random.default_rng(seed)
    num_rx_ant = int(rng.choice([1, 2, 2, 4]))
    num_streams = int(rng.integers(1, min(num_rx_ant, 2) + 1))
    members = [random_taps(rng, rng.random() < 0.3) for _ in range(rng.choice([1, 1, 1, 3]))]
    doppler = rng.choice([0.0, rng.uniform(0, 8e3)])
    weights = np.einsum(
        "r,s,f->rsf", *(10 ** rng.uniform(-0.3, 0.3, n) for n in (num_rx_ant, SYMBOLS, SUBCARRIERS))
    )
    weights /= weights.sum()
    r_tx = rng.uniform(0.01, 0.8)
    profiles = [
        cdp.CorrelationDelayProfile(delays, powers, r_rx=r, r_tx=r_tx, k_factor=k)
        for delays, powers, r, k in members
    ]
    channel = cdp.CDPChannel(
        cdp.Ensemble(profiles) if len(profiles) > 1 else profiles[0],
        num_rx_ant=num_rx_ant,
        **{rng.choice(["num_tx", "num_tx_ant"]): num_streams},
        max_doppler_frequency=doppler,
        los_angle_of_arrival=np.pi / 2,
    )
    spectra = [(1 / len(members), spectrum(taps, doppler, weights)) for taps in members]
    return KnownLink(weights, round(2 ** rng.uniform(3, 8)), spectra), channel


class Runs(NamedTuple):
    truth: np.ndarray
    estimate: np.ndarray
    converged: np.ndarray
    covered: np.ndarray


def random_runs(seeds):
    """Four points of each random case, with rates from 1e-1 to 1e-7."""
    columns = []
    for seed in seeds:
        link, channel = random_case(seed)
        exponents = np.arange(1, 7, 1.5) + np.random.default_rng([seed, 1]).uniform(0, 1.5, 4)
        truth = 10**-exponents
        snr_db = [link.snr_at(rate) for rate in truth]
        options = {"relative_error": 0.2, "seed": seed, "max_examples": 16_000}
        result = cdp.sweep_link(link, channel, snr_db, **options)
        covered = (result["bler_low"][0] <= truth) & (truth <= result["bler_high"][0])
        columns.append((truth, result["bler"][0], result["converged"][0], covered))
    return Runs(*map(np.concatenate, zip(*columns, strict=True)))
