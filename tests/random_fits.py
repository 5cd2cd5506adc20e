"""Random measurements of a known channel, drawn and judged in plain NumPy."""

import re
import warnings
from dataclasses import dataclass

import numpy as np

import cdp_channel as cdp

MAPPINGS = "complex", "covariance", "paper", "paths"
FORMS = "responses", "listed taps", "responses", "sampled taps"
TABLES = "TGn-B", "TGn-C", "TGn-D", "TGn-E", "EPA", "EVA", "ETU", "TDLA30", "TDLC300"
SNRS_DB = np.arange(0, 31, 5)


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def rms_spread(delays, powers):
    return float(np.cov(delays, aweights=powers, ddof=0)) ** 0.5 if len(delays) > 1 else 0.0


def capacity(h):
    """At `SNRS_DB`, for matrices [n, N_r, N_t] that are scaled to a mean power of 1."""
    modes = np.linalg.svd(h / np.mean(abs(h) ** 2) ** 0.5, compute_uv=False) ** 2 / h.shape[-1]
    return np.log2(1 + np.multiply.outer(10 ** (SNRS_DB / 10), modes)).sum(-1).mean(1)


@dataclass
class Case:
    """A channel of Kronecker taps, and how it is measured."""

    rng: np.random.Generator
    mapping: str
    form: str
    antennas: tuple[int, int]
    hertz: np.ndarray
    delays: np.ndarray
    powers: np.ndarray
    coefficients: np.ndarray  # [receive and transmit, taps]
    k_factor: float  # Of the first tap.
    noise: float
    count: int

    @classmethod
    def of(cls, seed, **changes):
        rng, mapping, form = np.random.default_rng(seed), MAPPINGS[seed % 4], FORMS[seed // 4 % 4]
        size, spacing = rng.choice([30, 48, 56, 64, 114, 200]), rng.choice([30e3, 120e3, 312.5e3])
        bins = np.arange(size) - size // 2
        if rng.random() < 0.5:
            bins = bins + (bins >= 0)  # No DC.
        if rng.random() < 0.5:
            table = cdp.CorrelationDelayProfile.standard(rng.choice(TABLES))
            delays, powers = table.delays, table.powers
        else:
            delays = np.r_[0, np.sort(rng.random(rng.integers(12)))]
            powers = 10 ** -(delays * rng.uniform(0, 3) + rng.random(delays.size))
        # The last tap lies between a third of the resolution and a third of the period.
        last = np.exp(rng.uniform(np.log(1 / 3), np.log(size / 3))) / (size * spacing)
        coefficients = rng.uniform(0, 0.9, (2, 1)) * rng.uniform(0.5, 1, (2, delays.size))
        is_real = mapping == "paper"
        if not is_real:
            coefficients = coefficients * np.exp(7j * rng.random(coefficients.shape))
        fields = {
            "antennas": (int(rng.integers(1, 5)), int(rng.integers(1, 4))),
            "hertz": bins * spacing,
            "delays": delays * last / (delays[-1] or 1),
            "powers": powers / powers.sum(),
            "coefficients": coefficients,
            "k_factor": 0 if is_real or rng.random() < 0.7 else 10 ** rng.uniform(0, 1.3),
            "noise": 0 if form == "listed taps" else 10 ** -rng.uniform(1.3, 5),
            "count": int(rng.choice([200, 400, 1000])),
        }
        case = cls(rng, **{"mapping": mapping, "form": form, **fields, **changes})
        if case.form == "sampled taps":
            case.hertz = np.fft.fftfreq(size, 1 / (size * spacing))
        return case

    def taps(self, count):
        """[count, N_r, N_t, taps], each antenna following its neighbour."""
        a = gaussian(self.rng, count, *self.antennas, self.delays.size)
        ray = np.exp(2j * np.pi * self.rng.random((count, 1, 1)))
        for axis, r in zip((1, 2), self.coefficients, strict=True):
            along = np.moveaxis(a, axis, 0)
            for index in range(1, len(along)):
                along[index] = r * along[index - 1] + np.sqrt(1 - abs(r) ** 2) * along[index]
            steering = np.exp(1j * np.angle(r[0]) * np.arange(len(along)))
            ray = ray * (steering[:, None] if axis == 1 else steering)
        a[..., 0] = (a[..., 0] + self.k_factor**0.5 * ray) / (1 + self.k_factor) ** 0.5
        return a * self.powers**0.5

    def turns(self, delays):
        return np.exp(-2j * np.pi * np.multiply.outer(delays, self.hertz))

    def fit(self, fault=lambda case, h: h, **options):
        """The fit of new data, to which `fault` was done."""
        a, options = self.taps(self.count), {"mapping": self.mapping, **options}
        h = a @ self.turns(self.delays)
        h = h + self.noise**0.5 * gaussian(self.rng, *h.shape)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cdp.FitWarning)
            if self.form == "listed taps":
                return cdp.fit_cir(fault(self, a), self.delays, **options)
            if self.form == "responses":
                return cdp.fit_frequency_response(fault(self, h), self.hertz, **options)
            delays = np.arange(self.hertz.size) / (self.hertz.size * self.hertz[1])
            return cdp.fit_cir(np.fft.ifft(fault(self, h)), delays, **options)

    def errors(self, profile):
        """Each as a share of what an ok fit may have, so that 1 is the limit.

        The delay spread may be 15 % and a quarter of the resolution off, with or without the taps
        under the noise. The frequency correlation may be 0.1 off, and the capacity 5 %.
        """
        members = getattr(profile, "profiles", [profile])
        delays = np.concatenate([member.delays for member in members])
        powers = np.concatenate([member.powers for member in members])
        seen, bandwidth = self.powers > self.noise, np.ptp(self.hertz)
        spreads = [rms_spread(self.delays[x], self.powers[x]) for x in (seen, slice(None))]
        spread = rms_spread(delays, powers)
        nearest = np.clip(spread, min(spreads), max(spreads))
        distances = np.linspace(0, bandwidth / 2, 40)
        found, true = (
            abs(np.exp(-2j * np.pi * np.outer(distances, x)) @ p) / p.sum()
            for x, p in ((delays, powers), (self.delays, self.powers))
        )
        num_rx_ant, num_tx_ant = self.antennas
        a, tau = cdp.sample_cir(profile, 4000, num_rx_ant=num_rx_ant, num_tx_ant=num_tx_ant, seed=1)
        hertz = self.rng.choice(self.hertz, (4000, 1))
        drawn = np.einsum(
            "nrtk,nk->nrt", a[:, 0, :, 0, ..., 0], np.exp(-2j * np.pi * tau[:, 0, 0] * hertz)
        )
        ratios = capacity(drawn) / capacity(self.taps(8000).sum(-1))
        return {
            "delay spread": abs(spread - nearest) / (0.15 * nearest + 0.25 / bandwidth),
            "frequency correlation": abs(found - true).max() / 0.1,
            "capacity": abs(ratios - 1).max() / 0.05,
        }


def _per_snapshot(values):
    return values[:, None, None, None]


def _turned_chains(case, h):
    return h * 1j ** case.rng.integers(4, size=(*h.shape[:2], 1, 1))


def _lost_packets(case, h):
    is_lost = _per_snapshot(case.rng.random(len(h)) < 0.15)
    return np.where(is_lost, max(case.noise, 1e-4) ** 0.5 * gaussian(case.rng, *h.shape), h)


def _late_stream(case, h):
    late = (np.arange(h.shape[2]) == 1) * 6 / np.ptp(case.hertz)
    return h if case.form == "listed taps" else h * case.turns(late)


def _first_antenna_times(gain):
    return lambda case, h: h * np.r_[gain, np.ones(h.shape[1] - 1)][:, None, None]


# Each fault, and the words of its cause if a warning can name that.
FAULTS = {
    "offset": (lambda case, h: h + 2 - 3j, "DC offset"),
    "polar": (lambda case, h: abs(h) + 1j * np.angle(h), "magnitude and phase"),
    "FFT order": (lambda case, h: np.fft.ifftshift(h, -1), "another order"),
    "late stream": (_late_stream, "cyclic shifts"),
    "weak antenna": (_first_antenna_times(0.3), "not calibrated"),
    "dead antenna": (_first_antenna_times(1e-3), "not calibrated"),
    "path loss": (
        lambda case, h: h * _per_snapshot(10 ** -case.rng.uniform(0, 2, len(h))),
        "path loss",
    ),
    "lost packets": (_lost_packets, "lost packets"),
    "gain control": (
        lambda case, h: h / _per_snapshot(np.mean(abs(h) ** 2, (1, 2, 3)) ** 0.5),
        "gain control",
    ),
    "quarter turns": (_turned_chains, None),
    "stitched": (
        lambda case, h: h * np.where(np.arange(h.shape[-1]) > 0.7 * h.shape[-1], 1j, 1),
        None,
    ),
}


def clean_outcome(seed):
    """The case, whether its fit is ok, and its errors."""
    case = Case.of(seed)
    fit = case.fit()
    return case, fit.ok, case.errors(fit.profile)


def faulty_outcome(seed):
    """The fault that this seed gets, and what the fit says of it."""
    name = list(FAULTS)[seed % len(FAULTS)]
    fault, cause = FAULTS[name]
    case = Case.of(seed)
    fit = case.fit(fault)
    if fit.ok:
        return name, "ok" if max(case.errors(fit.profile).values()) <= 1 else "ok, but off"
    named = re.search(r"Likely cause: .*?\. A trial|axes look", " ".join(fit.warnings))
    if not named:
        return name, "no cause"
    return name, "its cause" if cause and cause in named[0] else "another cause"
