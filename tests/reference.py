"""Expected values, written without the package's help."""

import contextlib
import itertools
import sqlite3

import numpy as np
from scipy import special

SIGMAS = 5  # Standard errors that a statistical test allows.
CARRIER = 3.5e9
PSK8 = np.exp(2j * np.pi / 8 * np.array([0, 1, 3, 2, 7, 6, 4, 5]))  # With Gray labels.
CROSS = (np.pi / 4, -np.pi / 4)


def _hermitian(*upper):
    matrix = np.zeros((4, 4), complex)
    matrix[np.triu_indices(4, 1)] = upper
    return np.eye(4) + matrix + matrix.conj().T


# Equations (21) and (22) of van Zelst, and the ergodic capacity with them at 0, 5, ..., 30 dB.
PAPER_TX = _hermitian(
    -0.45 + 0.53j, 0.37 - 0.22j, 0.19 + 0.21j, -0.35 - 0.02j, 0.02 - 0.27j, -0.10 + 0.54j
)
PAPER_RX = _hermitian(
    -0.13 - 0.62j, -0.49 + 0.23j, 0.15 + 0.28j, -0.13 - 0.52j, -0.38 + 0.12j, 0.02 - 0.61j
)
SNRS = np.arange(0.0, 31, 5)
PAPER_CAPACITY = {
    "measured": [2.860, 5.423, 9.039, 13.616, 18.967, 24.879, 31.153],
    "model": [2.868, 5.436, 9.055, 13.630, 18.976, 24.885, 31.156],
    "uncorrelated": [3.353, 6.551, 10.939, 16.231, 22.136, 28.414, 34.893],
}


def exponential(r, size):
    r = complex(r)
    return np.array(
        [
            [r ** (i - j) if i >= j else r.conjugate() ** (j - i) for j in range(size)]
            for i in range(size)
        ]
    )


def kronecker(r_rx, r_tx, rows, streams):
    """The covariance of H flattened row by row."""
    return np.kron(exponential(r_rx, rows), exponential(r_tx, streams).conj())


def _slant_pairs(rx, tx):
    """How each pair of slants answers the four parts of a wave, between vertical and horizontal."""
    return np.kron(*([(np.cos(s), np.sin(s)) for s in end.slants] for end in (rx, tx)))


def panel_covariance(rx, tx, r_tx, r_rx, r_tx_vertical, r_rx_vertical, xpr):
    g, count = _slant_pairs(rx, tx), (len(rx.slants), len(tx.slants))
    slants = (g * [1, 1 / xpr, 1 / xpr, 1]) @ g.T if len(g) > 1 else np.ones((1, 1))
    left = np.kron(exponential(r_rx, rx.num_cols), exponential(r_rx_vertical, rx.num_rows))
    right = np.kron(exponential(r_tx, tx.num_cols), exponential(r_tx_vertical, tx.num_rows))
    joint = np.einsum("stuv,pq,ab->sptauqvb", slants.reshape(*count, *count), left, right.conj())
    return joint.reshape(rx.num_ant * tx.num_ant, -1) * len(g) / np.trace(slants)


def panel_ray(rx, tx, r_tx, r_rx, r_tx_vertical, r_rx_vertical, xpr):
    def wave(end, *pair):
        sizes = end.num_cols, end.num_rows
        return np.kron(*((r / abs(r)) ** np.arange(n) for r, n in zip(pair, sizes, strict=True)))

    slants = (_slant_pairs(rx, tx) @ [1, 0, 0, -1]).reshape(len(rx.slants), -1)
    places = np.outer(wave(rx, r_rx, r_rx_vertical), wave(tx, r_tx, r_tx_vertical).conj())
    return np.kron(slants / np.sqrt(np.mean(slants**2)), places)


def gaussian(rng, *shape, dtype=np.complex128):
    return ((rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)).astype(dtype)


def correlated(rng, count, rx, tx):
    left, right = (np.linalg.cholesky(m + 1e-12 * np.eye(len(m))) for m in (rx, tx))
    return left @ gaussian(rng, count, len(rx), len(tx)) @ right.conj().T


def covariance(samples):
    flat = np.asarray(samples).reshape(len(samples), -1).astype(complex)
    return flat.T @ flat.conj() / len(flat)


def assert_covariance(samples, expected):
    """An entry of a Gaussian sample covariance has a standard error of at most power / √n."""
    tolerance = SIGMAS * np.abs(expected).max() / np.sqrt(len(samples))
    np.testing.assert_allclose(covariance(samples), expected, rtol=0, atol=tolerance)


def assert_mean(samples, expected, slack=0.0):
    """The mean over the first axis, within its standard error and the reference's own `slack`."""
    samples = np.asarray(samples).astype(np.result_type(samples, float))
    error = SIGMAS * samples.std(0) / np.sqrt(len(samples))
    assert np.all(np.abs(samples.mean(0) - expected) <= error + slack), (samples.mean(0), expected)


def log_det_capacity(h, snr_db):
    h = np.asarray(h, complex)
    gains = np.linalg.svd(h, compute_uv=False) ** 2
    return np.log1p(np.asarray(10 ** (snr_db / 10))[..., None] / h.shape[-1] * gains).sum(
        -1
    ) / np.log(2)


def all_distances(y, h, points):
    """Every candidate's indices [C, N_t] and squared distance [n, C], in double precision."""
    indices = np.array(list(itertools.product(range(len(points)), repeat=h.shape[-1])))
    vectors = np.asarray(points)[indices].T
    table = [np.sum(np.abs(a[:, None] - b @ vectors) ** 2, 0) for a, b in zip(y, h, strict=True)]
    return indices, np.array(table)


def counted_errors(rng, h, points, snr_db):
    """The share of wrong bits in one random vector over each matrix, by trying every candidate."""
    count, rows, streams = h.shape
    sent = rng.integers(len(points), size=(count, streams))
    noise = np.sqrt(streams / 10 ** (snr_db / 10)) * gaussian(rng, count, rows)
    y = np.einsum("nrt,nt->nr", h, points[sent]) + noise
    candidates = np.array(list(itertools.product(range(len(points)), repeat=streams)))
    distances = (abs(y[..., None] - h @ points[candidates].T) ** 2).sum(1)
    wrong = sent ^ candidates[distances.argmin(1)]
    return (wrong[..., None] >> np.arange(len(points).bit_length() - 1) & 1).mean((1, 2))


def pair_events(points, streams):
    """For every ordered pair of vectors: the difference, and its weight in the union bound."""
    indices = np.array(list(itertools.product(range(len(points)), repeat=streams)))
    bits = np.array([bin(i).count("1") for i in range(len(points))])
    errors = bits[indices[:, None] ^ indices].sum(-1).ravel()
    gaps = (points[indices][:, None] - points[indices]).reshape(-1, streams)
    return gaps, errors / (len(indices) * streams * np.log2(len(points)))


def rayleigh_ber(ebno):
    return (1 - np.sqrt(ebno / (1 + ebno))) / 2


def branches(profile, rows):
    """The covariance and the mean of one stream's channel. The profile has at most one ray."""
    shares = np.array([1.0 if k == np.inf else k / (1 + k) for k in profile.k_factor])
    taps = zip(profile.powers * (1 - shares), profile.r_rx, strict=True)
    covariance = sum(power * exponential(r, rows) for power, r in taps)
    tap = np.argmax(shares)
    wave = np.exp(1j * np.angle(profile.r_rx[tap]) * np.arange(rows))
    return covariance, np.sqrt(profile.powers[tap] * shares[tap]) * wave


def one_stream_ber(points, covariance, mean, snr_db):
    """The exact rate of a Gray square QAM or BPSK on Gaussian branches, by Craig's form of Q."""
    powers, modes = np.linalg.eigh(covariance)
    powers = np.where(powers > 1e-13 * powers.max(), powers, 0)
    means = abs(modes.conj().T @ mean) ** 2
    angles, weights = np.polynomial.legendre.leggauss(400)
    sines = np.sin(np.pi / 4 * (angles + 1))

    def mean_q(distance):  # Of passing a boundary at this distance from the sent point.
        s = distance**2 * 10 ** (snr_db / 10) / sines[:, None] ** 2
        return np.prod(np.exp(-s * means / (1 + s * powers)) / (1 + s * powers), 1) @ weights / 4

    # The real parts of the lowest row of points. The imaginary parts have the same rate.
    labels = np.flatnonzero(np.isclose(points.imag, points.imag.min()))
    labels = labels[np.argsort(points.real[labels])]
    side, step = len(labels), np.ptp(points.real) / (len(labels) - 1)
    passing = [mean_q((k + 0.5) * step) for k in range(side)]
    total = 0.0
    for sent, found in itertools.permutations(range(side), 2):
        gap = abs(sent - found)
        chance = passing[gap - 1] - (0 if found in (0, side - 1) else passing[gap])
        total += chance * bin(labels[sent] ^ labels[found]).count("1")
    return total / side / np.log2(side)


def rayleigh_capacity(snr):
    return np.exp(1 / snr) * special.exp1(1 / snr) / np.log(2)


def doppler_autocorrelation(name, cycles):
    """At lags counted in cycles of the maximum Doppler frequency."""
    x = 2 * np.pi * np.asarray(cycles, float)
    if name == "bell":
        f = (np.arange(10_000) + 0.5) / 2000
        density = 1 / (1 + 9 * f**2)
        return np.array([np.cos(lag * f) @ density for lag in x]) / density.sum()
    return {"jakes": special.j0(x), "flat": np.sinc(x / np.pi), "gaussian": np.exp(-(x**2) / 4)}[
        name
    ]


def finite_differences(function, x, step=1e-6):
    """The gradient of the sum of a real function, as d/dRe + j d/dIm for complex x."""
    result = np.zeros_like(x)
    for index in np.ndindex(x.shape):
        for direction in (1, 1j) if np.iscomplexobj(x) else (1,):
            delta = np.zeros_like(x)
            delta[index] = step * direction
            change = np.sum(function(x + delta)) - np.sum(function(x - delta))
            result[index] += direction * change / (2 * step)
    return result


def saved_curves(checkpoint):
    """The keys of a checkpoint's curves. A sweep that finds its own work adds none."""
    with contextlib.closing(sqlite3.connect(checkpoint)) as database:
        return set(database.execute("SELECT curve FROM jobs"))
