"""Links in plain NumPy with known rates, for the engine of `sweep_link`. They need no Sionna."""

from dataclasses import dataclass, field

import numpy as np
from known_links import failure_chance
from scipy.optimize import brentq

from cdp_channel._pools.fades import Fades
from cdp_channel._sweep.estimators.link import Errors
from cdp_channel._sweep.problems.link.run import sweep_curves
from cdp_channel._sweep.problems.link.settings import LinkSettings, checked_link_settings, curve_key


@dataclass
class NumpyLink:
    """Independent Rayleigh antennas. A block fails if their energy is below a random need.

    The need has a gamma distribution of that `order`. `also_fails(power, snr, rng)` adds failures.
    """

    antennas: int
    order: int
    also_fails: object = None
    max_calls: float = np.inf  # It is killed after these.
    calls: list = field(default_factory=list)
    kept: dict = field(default_factory=dict)
    key: str = ""
    seed: int = 0
    batch_size: int = 128
    gain_db: float = 0.0

    def bler(self, snr_db):
        return failure_chance(np.ones(self.antennas), np.zeros(self.antennas), self.order, snr_db)

    def snr_at(self, bler):
        return brentq(lambda snr_db: np.log(self.bler(snr_db) / bler + 1e-300), -30, 90)

    def matrices(self, white):
        return (white * np.float32(0.5**0.5)).view("complex64")[:, :, None, None, None]

    def fades(self, usage):
        is_gaussian, one = np.ones(2 * self.antennas, bool), np.ones((1, 1))
        return Fades(self.matrices, is_gaussian, ~is_gaussian, one, one)

    def send(self, snr_db, seed, white=None, gains=None):
        self.calls.append(snr_db)
        if len(self.calls) > self.max_calls:
            raise KeyboardInterrupt
        rng, snr = np.random.default_rng(seed), 10 ** (snr_db / 10)
        plain = rng.standard_normal((self.batch_size, 2 * self.antennas), np.float32)
        plain *= 1 if gains is None else gains[:, None]
        power = abs(self.matrices(plain if white is None else white)[:, :, 0, 0, 0]) ** 2
        fails = snr * power.sum(1) < rng.gamma(self.order, 1 / self.order, self.batch_size)
        if self.also_fails:
            fails |= self.also_fails(power, snr, rng)
        return Errors(1 * fails, 1 * fails, 1, 2)

    def release(self):
        self.kept = {}


def sweep(links, snr_db=None, *, executor=None, checkpoint=None, **options):
    """As `sweep_link`, for one `NumpyLink` or a dict of them."""
    links = links if isinstance(links, dict) else {"link": links}
    usual = {"target_bler": None, "relative_error": None, "batch_size": 128, "bandwidth": None}
    usual |= {"max_examples": 100_000, "soft_estimates": False, "confidence": 0.95, "seed": 0}
    settings = checked_link_settings(LinkSettings(snr_db, **usual | options), len(links))
    curves = [{"name": name, "channel": {"antennas": x.antennas}} for name, x in links.items()]
    for curve, link in zip(curves, links.values(), strict=True):
        link.key, link.seed, link.batch_size = curve_key(curve), settings.seed, settings.batch_size
    return sweep_curves(curves, list(links.values()), settings, executor, checkpoint)


# The last has the least luck of the fade and the most of the noise, and so the heaviest weights.
KNOWN = {"1 antenna": (1, 64), "4 antennas": (4, 32), "8 antennas": (8, 16)}


def repeated(name, rate, goal, seeds):
    """For each seed: the estimate over the truth, if its interval held, and if it converged."""
    rows = []
    for seed in seeds:
        link = NumpyLink(*KNOWN[name])
        result = sweep(link, link.snr_at(rate), relative_error=goal, seed=seed)
        holds = result["bler_low"].item() <= rate <= result["bler_high"].item()
        rows.append((result["bler"].item() / rate, holds, result["converged"].item()))
    return np.array(rows).T


def repeated_target(name, target, seeds):
    """For each seed: whether the SNR's interval held, and two costs over what its slope asks.

    The first is the examples of its points. The second adds the trials and the first search.
    """
    rows = []
    for seed in seeds:
        link = NumpyLink(*KNOWN[name])
        result = sweep(link, target_bler=target, seed=seed)
        (low,), (high,) = result.snr_interval(bler=target)
        truth = link.snr_at(target)
        slope = np.log(link.bler(truth - 0.01) / link.bler(truth + 0.01)) / 0.02
        asked = (1.96 / (0.15 * slope)) ** 2 * (1 - target) / target
        costs = result["examples"].sum(), len(link.calls) * link.batch_size
        rows.append((low <= truth <= high, *np.divide(costs, asked)))
    return np.array(rows).T
