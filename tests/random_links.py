"""Random links that fail in one or two ways, with their true rates from a channel of their own.

A link has a few rules. Each turns the channel [examples, rx, tx, symbols, subcarriers] into an
SINR, and fails if that, with some luck, is below its limit. The limits are set so that each rule
fails at a chosen rate, by a subset simulation on the rule itself. Its standard error is about 5 %.
Nothing here is taken from the package but the channel that the link is swept on.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr
from stack import numpy

import cdp_channel as cdp

SYMBOLS, SUBCARRIERS, SPACING, CARRIER, SNR_DB = 2, 12, 120e3, 3e9, 25.0
KINDS = (
    *("plain", "joint detection", "fixed beam", "two layers", "codebook", "ageing", "interferer"),
    *("two users", "aged beam", "late tap", "two sends", "two sends on a track", "ray"),
    *("ensemble", "range of speeds", "normalised"),
)
_STEADY_DB = np.linspace(-150, 150, 1201)
_ANGLES = np.pi * (np.arange(4) + 0.5) / 4  # Four waves give Jakes' spectrum over 0.2 cycles.


def power(h):
    return h.real**2 + h.imag**2


def through(h, w):
    return np.moveaxis(np.moveaxis(h, 2, -1) @ w.astype(h.dtype), -1, 2)


def effective_db(sinr, bits):
    """The steady SINR that carries as much, in a modulation that levels off at that many bits."""

    def rate(sinr):
        return np.log1p(sinr) - 0.9 * np.log1p(sinr / 2.0**bits)

    mean = rate(sinr).reshape(len(sinr), -1).mean(1, dtype=float)
    return np.interp(np.log(mean + 1e-30), np.log(rate(10 ** (_STEADY_DB / 10))), _STEADY_DB)


def lmmse_sinrs(h, no):
    """Of two streams, each [examples, symbols, subcarriers]."""
    h = h.astype(complex)
    gains, cross = power(h).sum(1) / no, power((h[:, :, 0].conj() * h[:, :, 1]).sum(1) / no)
    return [(gains[:, k] - cross / (1 + gains[:, 1 - k])).clip(0) for k in (0, 1)]


class Taps(NamedTuple):
    delays: np.ndarray
    powers: np.ndarray
    r_rx: np.ndarray
    r_tx: np.ndarray
    k_factor: float  # Of the first tap.

    def profile(self):
        k = np.r_[self.k_factor, np.zeros(len(self.delays) - 1)]
        options = {"r_rx": self.r_rx, "r_tx": self.r_tx, "k_factor": k, "normalize": False}
        return cdp.CorrelationDelayProfile(self.delays, self.powers, **options)


def random_taps(rng, least=1, gain=1.0, k_factor=0.0):
    count = int(rng.integers(least, 5))
    powers = rng.uniform(0.1, 1, count)
    r = rng.uniform(0, 0.85, (2, count)) * np.exp(2j * np.pi * rng.random((2, count)))
    r[:, 0] = abs(r[:, 0]) if k_factor else r[:, 0]  # The ray is then all ones.
    return Taps(np.sort(rng.uniform(0, 1.2e-6, count)), gain * powers / powers.sum(), *r, k_factor)


def root_of_exponential(r, size):
    lag = np.subtract.outer(np.arange(size), np.arange(size))
    return np.linalg.cholesky(abs(r) ** abs(lag) * np.exp(1j * np.angle(r) * lag))


@dataclass
class Rule:
    sinr_db: object
    luck_db: float
    ceiling: float = 1.0  # The chance that a block fails once the SINR is below the limit.
    limit_db: float = 0.0

    def strikes(self, h, no, rng):
        is_low = self.sinr_db(h, no) + self.luck_db * rng.normal(size=len(h)) < self.limit_db
        return is_low & (rng.random(len(h)) < self.ceiling)


class RandomLink:
    """It is called as `make_link`. Odd rounds through the kinds have a hidden second cause."""

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 2026])
        self.seed, self.kind = seed, KINDS[seed % len(KINDS)]
        self.has_control = bool(seed // len(KINDS) % 2)
        kind = self.kind
        self.users = 2 if kind in ("interferer", "two users") else 1
        has_two_streams = kind in (
            "plain",
            "joint detection",
            "two layers",
            "two users",
            "normalised",
        )
        self.rx = int(rng.choice([2, 4] if has_two_streams else [1, 2, 4]))
        is_precoded = kind in ("fixed beam", "two layers", "codebook", "aged beam")
        self.tx = (
            int(rng.choice([4, 6])) if is_precoded else 1 + (has_two_streams and self.users == 1)
        )
        self.members = [random_taps(rng, 2 if kind in ("late tap", "normalised") else 1)]
        if kind == "ray":
            self.members = [random_taps(rng, k_factor=10 ** rng.uniform(0, 1.2))]
        if kind == "ensemble":
            others = (10 ** rng.uniform(0, 2.5) for _ in range(2))
            self.members = [
                random_taps(rng, k_factor=10.0),
                *(random_taps(rng, 1, x) for x in others),
            ]
        self.doppler = {
            "ageing": rng.uniform(600, 3000),
            "range of speeds": rng.uniform(1000, 4000),
            "aged beam": rng.uniform(10, 40),
            "two sends on a track": rng.uniform(20, 90),
        }.get(kind, 0.0)
        self.num_draws = 2 if kind in ("aged beam", "two sends", "two sends on a track") else 1
        self.gap = 2e-3  # Seconds from one draw to the next, on a track.
        self.beams = np.linalg.qr(rng.normal(size=(self.tx, 4, 2)) @ [1, 1j])[0]
        self.bits = rng.choice([6, 10, 30])
        self.leak = 10 ** rng.uniform(-2.5, -1)
        self.rules = [Rule(rule, rng.uniform(0.2, 0.7)) for rule in self._data_rules()]
        if self.has_control:
            self.rules.append(self._control_rule(rng))
        self.rates = 10 ** rng.uniform(-7, -4) * rng.dirichlet(np.full(len(self.rules), 3))
        self.truth = None

    # The rules

    def _data_rules(self):
        return {
            "joint detection": [self._jointly],
            "fixed beam": [partial(self._combined, precoder=self.beams[:, :1])],
            "two layers": [partial(self._worst_stream, precoder=self.beams[:, :2])],
            "codebook": [self._best_beam],
            "ageing": [self._aged_estimate],
            "range of speeds": [self._aged_estimate],
            "interferer": [self._interfered],
            "two users": [partial(self._user, index=index) for index in (0, 1)],
            "aged beam": [self._aged_beam],
            "late tap": [self._with_late_tap],
            "two sends": [self._chase_combined],
            "plain": [self._worst_stream],
            "normalised": [self._worst_stream],
        }.get(self.kind, [self._combined])

    def _combined(self, h, no, precoder=None):
        h = h if precoder is None else through(h, precoder)
        return effective_db(power(h).sum((1, 2)) / no, self.bits)

    def _worst_stream(self, h, no, precoder=None):
        sinrs = lmmse_sinrs(h if precoder is None else through(h, precoder), no)
        return np.minimum(*(effective_db(sinr, self.bits) for sinr in sinrs))

    def _jointly(self, h, no):
        both = np.log1p(lmmse_sinrs(h, no)[0]) + np.log1p(power(h[:, :, 1]).sum(1) / no)
        return effective_db(np.expm1(both / 2), self.bits)

    def _best_beam(self, h, no):
        return np.max([self._combined(h, no, self.beams[:, [k]]) for k in range(3)], 0)

    def _aged_estimate(self, h, no):
        change = power(h - h[..., :1, :]).mean((1, 2))
        return effective_db(power(h[..., :1, :]).sum((1, 2)) / (no + change), self.bits)

    def _interfered(self, h, no):
        wanted, other = power(h[:, :, 0]).sum(1), power(h[:, :, 1]).mean(1)
        return effective_db(wanted / (no + self.leak * other), self.bits)

    def _user(self, h, no, index):
        return effective_db(lmmse_sinrs(h, no)[index], self.bits)

    def _aged_beam(self, h, no):
        sounded = h[:, 0, :, SYMBOLS - 1].conj()
        beam = sounded / np.linalg.norm(sounded, axis=1, keepdims=True)
        return self._combined(
            (h[..., SYMBOLS:, :] * beam[:, None, :, None]).sum(2, keepdims=True), no
        )

    def _with_late_tap(self, h, no):
        """The last tap is past the cyclic prefix, so a part of its power interferes."""
        delays = self.members[0].delays
        waves = np.exp(-2j * np.pi * SPACING * np.outer(delays, np.arange(SUBCARRIERS)))
        late = power(h @ np.linalg.pinv(waves, 1e-3)[:, -1:].astype(h.dtype)).mean((1, 2))
        return effective_db(power(h).sum((1, 2)) / (no + self.leak * late), self.bits)

    def _chase_combined(self, h, no):
        return self._combined(np.concatenate(np.split(h, 2, 3), 1), no)

    def _control_rule(self, rng):
        """A header on a few subcarriers of the first symbol, on one or all receive antennas."""
        width = int(rng.integers(1, 4))
        first = int(rng.integers(SUBCARRIERS - width + 1))
        antennas = [int(rng.integers(self.rx))] if rng.random() < 0.6 else list(range(self.rx))
        beam = np.eye(self.tx * self.users)[:, [rng.integers(self.tx * self.users)]]
        if self.kind in ("fixed beam", "two layers"):
            beam = self.beams[:, [0]]
        elif self.tx > 1 and rng.random() < 0.25:  # One that the data does not use.
            beam = self.beams[:, [-1]]
        rule = partial(_header, antennas, slice(first, first + width), beam)
        return Rule(rule, rng.uniform(0.3, 1.0), rng.choice([1, 1, 0.5]))

    # The link, on the package's channel

    def channel(self):
        profiles = [member.profile() for member in self.members]
        motion = {"max_doppler_frequency": self.doppler} if self.doppler else {}
        if self.kind == "range of speeds":
            motion = {"carrier_frequency": CARRIER, "max_speed": self.doppler * 299792458 / CARRIER}
        return cdp.CDPChannel(
            cdp.Ensemble(profiles) if len(profiles) > 1 else profiles[0],
            num_rx_ant=self.rx,
            num_tx_ant=self.tx,
            num_tx=self.users,
            **({**motion, "doppler_tolerance": 1e-9} if motion else {}),
        )

    def __call__(self, channel):
        from sionna.phy import config
        from sionna.phy.ofdm import ResourceGrid

        is_track = self.num_draws > 1 and self.doppler
        model = channel.continuous(128, num_sinusoids=8) if is_track else channel
        grid = ResourceGrid(SYMBOLS, SUBCARRIERS, SPACING)
        generate = cdp.GenerateOFDMChannel(model, grid, self.kind == "normalised")

        def draw(batch_size):
            h = numpy(generate(batch_size)).reshape(batch_size, self.rx, -1, SYMBOLS, SUBCARRIERS)
            if is_track:
                model.advance(self.gap - SYMBOLS / SPACING)
            return h

        def link(batch_size, snr_db):
            h = np.concatenate([draw(batch_size) for _ in range(self.num_draws)], 3)
            no = 10 ** (-float(snr_db) / 10)
            failed = np.any([rule.strikes(h, no, config.np_rng) for rule in self.rules], 0)
            return np.zeros((batch_size, 1)), 1 * failed[:, None]

        return link

    # The reference, on a channel of its own

    def _own_channel(self, taps):
        """The number of normal numbers in a fade, and the function from those to the channel."""
        seconds = np.add.outer(
            self.gap * np.arange(self.num_draws), np.arange(SYMBOLS) / SPACING
        ).ravel()
        hertz = SPACING * (np.arange(SUBCARRIERS) - SUBCARRIERS // 2)
        waves = np.exp(-2j * np.pi * np.outer(taps.delays, hertz)).astype("complex64")
        scatter = taps.powers / np.r_[1 + taps.k_factor, np.ones(len(waves) - 1)]
        roots = np.array(
            [
                np.kron(
                    root_of_exponential(r_rx, self.rx),
                    np.kron(np.eye(self.users), root_of_exponential(r_tx, self.tx).conj()),
                )
                * np.sqrt(share / 2)
                for share, r_rx, r_tx in zip(scatter, taps.r_rx, taps.r_tx, strict=True)
            ],
            "complex64",
        )
        rank = len(_ANGLES) if self.doppler else self.num_draws

        def channel(white):
            count = len(white)
            g = (
                np.ascontiguousarray(white[:, 2:])
                .view("complex64")
                .reshape(count, rank, len(waves), -1)
            )
            g = np.stack([g[:, :, tap] @ root.T for tap, root in enumerate(roots)], -1)
            g[..., 0] += np.sqrt(taps.powers[0] - scatter[0])  # No rule sees the ray's phase.
            in_time = np.repeat(np.eye(rank, dtype="complex64"), len(seconds) // rank, 0)[None]
            if self.doppler:
                share = (
                    ndtr(white[:, 1:2, None])
                    if self.kind == "range of speeds"
                    else np.ones((1, 1, 1))
                )
                cycles = self.doppler * share * np.outer(seconds, np.cos(_ANGLES))
                in_time = (np.exp(2j * np.pi * cycles) / np.sqrt(rank)).astype("complex64")
            g = (in_time @ g.reshape(count, rank, -1)).reshape(count, len(seconds), -1, len(waves))
            h = g.swapaxes(1, 2).reshape(-1, len(waves)) @ waves
            h = h.reshape(count, self.rx, -1, len(seconds), SUBCARRIERS)
            if self.kind == "normalised":
                h = h / np.sqrt(power(h).mean((1, 2, 3, 4), keepdims=True))
            return h

        return 2 + 2 * rank * roots.shape[0] * roots.shape[1], channel

    def _bad_fades(self, taps, rule, least, size, rng):
        """SINRs with their luck, their probabilities and their white numbers, down to `least`."""
        width, channel = self._own_channel(taps)

        def sinr_db(white):
            parts = np.array_split(white, len(white) // 500 + 1)
            no = 10 ** (-SNR_DB / 10)
            return (
                np.concatenate([rule.sinr_db(channel(x), no) for x in parts])
                + rule.luck_db * white[:, 0]
            )

        white = rng.standard_normal((size, width), "float32")
        values, share, step, found = sinr_db(white), 1.0, 0.5, []
        while share * 0.2 > least:
            kept, dropped = np.split(np.argsort(values), [size // 5])
            limit = values[dropped[0]]
            found.append((values[dropped], np.full(len(dropped), share / size), white[dropped]))
            white, values, share = np.tile(white[kept], (5, 1)), np.tile(values[kept], 5), share / 5
            for _ in range(6):
                s = np.minimum(step * 2 ** rng.uniform(-1, 1, (size, 1)), 1).astype("float32")
                moved = np.sqrt(1 - s * s) * white + s * rng.standard_normal(white.shape, "float32")
                stays = (new := sinr_db(moved)) < limit
                white[stays], values[stays] = moved[stays], new[stays]
                step *= np.exp(2 * (stays.mean() - 0.35))
        found.append((values, np.full(size, share / size), white))
        return [np.concatenate(column) for column in zip(*found, strict=True)]

    def calibrated(self, size=8000):
        """With the limits of its rules, and its true rate."""
        rng, failing = np.random.default_rng([self.seed, 1]), []
        for rule, rate in zip(self.rules, self.rates, strict=True):
            pools = [self._bad_fades(x, rule, rate / rule.ceiling, size, rng) for x in self.members]
            values, weights = (np.concatenate([pool[i] for pool in pools]) for i in (0, 1))
            order = np.argsort(values)
            shares = rule.ceiling * np.cumsum(weights[order]) / len(pools)
            rule.limit_db = float(np.interp(rate, shares, values[order]))
            for taps, (values, weights, white) in zip(self.members, pools, strict=True):
                if (is_low := values < rule.limit_db).any():
                    h = self._own_channel(taps)[1](white[is_low])
                    failing.append((rule, rule.ceiling * weights[is_low] / len(pools), h))
        no, self.truth = 10 ** (-SNR_DB / 10), 0.0
        for rule, weights, h in failing:  # A fade on which several rules strike is shared by them.
            others = sum(other.strikes(h, no, rng) for other in self.rules if other is not rule)
            self.truth += float(np.sum(weights / (1 + others)))
        return self

    def counted_rate(self, thousands):
        """From so many plain fades of each member. At a high rate that is the better truth."""
        rng, no, shares = np.random.default_rng([self.seed, 2]), 10 ** (-SNR_DB / 10), []
        for width, channel in map(self._own_channel, self.members):
            for _ in range(thousands):
                h = channel(rng.standard_normal((1000, width), "float32"))
                shares.append(np.any([rule.strikes(h, no, rng) for rule in self.rules], 0).mean())
        return float(np.mean(shares))


def _header(antennas, band, beam, h, no):
    received = through(h[:, antennas, :, :1, band], beam)
    return 10 * np.log10(power(received).sum(1).mean((1, 2, 3)) / no + 1e-30)
