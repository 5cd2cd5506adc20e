"""The bit error rate of ML detection from all differences, and random channels to try it on.

It follows the formulas of docs/model.md, and takes nothing from the package's sampler. An error
`x → x + d` is drawn in proportion to its exact Chernoff bound, with a channel and noise that are
conditioned on it. So every kind of error is drawn, and no weight exceeds the sum of the bounds.
"""

import itertools

import numpy as np
from known_links import exponential
from scipy import special

import cdp_channel as cdp


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def scatter_and_ray(profile, rows, streams):
    """`H = scatter g + ray`, [rows, streams, rank] and [rows, streams], for at most one ray."""
    columns, ray = [], np.zeros((rows, streams), complex)
    for power, r_tx, r_rx, k in zip(
        profile.powers, profile.r_tx, profile.r_rx, profile.k_factor, strict=True
    ):
        values, vectors = np.linalg.eigh(
            np.kron(exponential(r_rx, rows), exponential(r_tx, streams).conj())
        )
        is_used = values > 1e-12
        columns.append(vectors[:, is_used] * np.sqrt(values[is_used] * power / (1 + k)))
        turns = np.angle(r_rx) * np.arange(rows)[:, None] - np.angle(r_tx) * np.arange(streams)
        ray += np.sqrt(power * (1 - 1 / (1 + k))) * np.exp(1j * turns)
    left, values, _ = np.linalg.svd(np.hstack(columns), full_matrices=False)
    return (left * values).reshape(rows, streams, -1), ray


class Enumerated:
    def __init__(self, profile, rows, streams, modulation):
        self.modulation, self.points = modulation, cdp.constellation(modulation)
        self.scatter, self.ray = scatter_and_ray(profile, rows, streams)
        gaps = np.round(self.points[None] - self.points[:, None], 9).ravel() + 0j
        values, kinds, self.counts = np.unique(gaps, return_inverse=True, return_counts=True)
        self.pairs = np.argsort(kinds, kind="stable")
        self.steps = np.array(list(itertools.product(range(len(values)), repeat=streams)), np.int16)
        self.steps = self.steps[(values[self.steps] != 0).any(1)]
        self.log_shares = np.log(self.counts / len(self.points))[self.steps].sum(1)
        self.variances, self.offsets = np.empty((2, len(self.steps), rows))
        for block in (slice(i, i + 20_000) for i in range(0, len(self.steps), 20_000)):
            d = values[self.steps[block]]
            spread = np.einsum("atk,nt->nak", self.scatter, d, optimize=True)
            self.variances[block], vectors = np.linalg.eigh(spread @ spread.conj().swapaxes(1, 2))
            self.offsets[block] = (
                np.abs(np.einsum("nab,na->nb", vectors.conj(), d @ self.ray.T)) ** 2
            )
        self.variances *= self.variances > 1e-14 * self.variances.max(1, keepdims=True)

    def log_bounds(self, snr_db):
        gain = 10 ** (snr_db / 10) / (4 * self.ray.shape[1])
        terms = np.log1p(gain * self.variances) + gain * self.offsets / (1 + gain * self.variances)
        return self.log_shares - terms.sum(1)

    def bit_error_rate(self, snr_db, count=40_000, seed=0):
        """The rate and its standard error."""
        rng, logs = np.random.default_rng(seed), self.log_bounds(snr_db)
        no, (rows, _, rank) = self.ray.shape[1] / 10 ** (snr_db / 10), self.scatter.shape
        steps = self.steps[rng.choice(len(logs), count, p=special.softmax(logs))]
        firsts = np.cumsum(self.counts) - self.counts
        pairs = self.pairs[firsts[steps] + rng.integers(self.counts[steps])]
        sent, wrong = np.divmod(pairs, len(self.points))
        d = self.points[wrong] - self.points[sent]
        spread, g = (
            np.einsum("atk,nt->nak", self.scatter, d, optimize=True),
            gaussian(rng, count, rank),
        )
        seen = (
            (spread @ g[..., None])[..., 0]
            + d @ self.ray.T
            + 2 * no**0.5 * gaussian(rng, count, rows)
        )
        left, values, right = np.linalg.svd(spread, full_matrices=False)
        shift = np.einsum("nak,na->nk", left.conj(), seen) * values / (values**2 + 4 * no)
        h = (
            np.tensordot(g - np.einsum("nkr,nk->nr", right.conj(), shift), self.scatter, (1, 2))
            + self.ray
        )
        gap = (h @ d[..., None])[..., 0]
        length = np.linalg.norm(gap, axis=1)
        direction, distance = gap / length[:, None], length / np.sqrt(2 * no)
        noise = np.sqrt(no) * gaussian(rng, count, rows)
        along = -special.ndtri_exp(special.log_ndtr(-distance) + np.log(rng.random(count)))
        noise += (
            direction * (along * np.sqrt(no / 2) - (direction.conj() * noise).sum(1).real)[:, None]
        )
        y = (h @ self.points[sent][..., None])[..., 0] + noise
        is_hit = (cdp.ml_detect(y, h, self.modulation) == wrong).all(1)
        num_bits = int(np.log2(len(self.points)))
        wrong_bits = ((sent ^ wrong)[..., None] >> np.arange(num_bits) & 1).mean((1, 2))
        weights = is_hit * wrong_bits * np.exp(special.log_ndtr(-distance) + distance**2 / 2)
        total = np.exp(special.logsumexp(logs))
        return total * weights.mean(), total * weights.std() / np.sqrt(count)


def random_link(seed):
    """Two to six taps, whose |r| reach from 0 to exactly 1, with up to one ray."""
    rng = np.random.default_rng(seed)
    taps, streams = rng.integers(2, 7), int(rng.choice([1, 2, 2, 2, 3]))
    sizes = [1, 1, 1 - 10 ** rng.uniform(-5, -1, (2, taps)), rng.uniform(0, 1, (2, taps))]
    r_tx, r_rx = sizes[rng.integers(4)] * np.exp(2j * np.pi * rng.random((2, taps)))
    k_factor = np.r_[rng.choice([0, 0, 10 ** rng.uniform(-0.5, 2), np.inf]), np.zeros(taps - 1)]
    profile = cdp.CorrelationDelayProfile(
        np.arange(taps) * 1e-7, 10 ** rng.uniform(-2, 0, taps), r_tx, r_rx, k_factor
    )
    modulation = rng.choice(["qpsk", "qam16", "qam64", "qam256"][: 2 if streams == 3 else 4])
    return profile, int(rng.integers(streams, 5)), streams, str(modulation)


def random_runs(seeds):
    """For each seed: the true rate, its standard error, and a sweep's one point."""
    for seed in seeds:
        profile, rows, streams, modulation = random_link(seed)
        truth, snr_db = Enumerated(profile, rows, streams, modulation), 0.0
        wanted = np.random.default_rng([seed, 1]).uniform(-13.3, -2.5) * np.log(10)
        for step in (64, 32, 16, 8, 4, 2, 1):
            if snr_db + step <= 110 and special.logsumexp(truth.log_bounds(snr_db + step)) > wanted:
                snr_db += step
        link = {"num_rx_ant": rows, "num_tx_ant": streams, "modulation": modulation, "seed": seed}
        result = cdp.sweep(profile, snr_db, **link, relative_error=0.05)
        yield *truth.bit_error_rate(snr_db), result.to_dict()["points"][0]


def holds(point, rate, error):
    """The reference has an error of its own, which adds to that of the point."""
    reach = point["ber_high" if rate > point["ber"] else "ber_low"] - point["ber"]
    return abs(rate - point["ber"]) <= np.hypot(reach, 1.96 * error)


def summary(runs):
    """Whether each run converged, whether its interval held, and its estimate over the truth."""
    rows = [(p["ber_converged"], holds(p, rate, error), p["ber"] / rate) for rate, error, p in runs]
    return map(np.array, zip(*rows, strict=True))
