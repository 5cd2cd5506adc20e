"""Fits on planar and dual-polarised arrays, and profiles that carry their own matrices."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from reference import CARRIER, CROSS, SNRS, assert_covariance, covariance, gaussian
from stack import numpy, tensor

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile

ARRAYS = {"rx_array": cdp.Panel(3, 2, CROSS), "tx_array": cdp.Panel(2, 1, (0, np.pi / 2))}
KNOWN = Profile(
    [0, 2e-7],
    [2, 1],
    0,
    [0.7j, -0.4],
    [3, 0],
    r_tx_vertical=[0.5, 0.6j],
    r_rx_vertical=0.9,
    xpr=[10, 0.5],
)
HERTZ = np.arange(16) * 1e6


def fit_of(domain, a, tau, **options):
    if domain == "taps":
        return cdp.fit_cir(a, tau, **options)
    h = a[:, 0, :, 0, :, :, 0] @ np.exp(-2j * np.pi * np.outer(tau[0, 0, 0], HERTZ))
    noise = 0.1 * gaussian(np.random.default_rng(0), *h.shape)
    return cdp.fit_frequency_response(h + noise, HERTZ, **options)


@pytest.mark.parametrize("domain", ["taps", "band"])
def test_panels_give_the_compact_profile_back(domain):
    fit = fit_of(domain, *cdp.sample_cir(KNOWN, 1500, **ARRAYS, seed=0), **ARRAYS)
    assert fit.ok and fit.covariance_error < 0.05 and fit.profile.antennas is None
    for name in ("r_tx", "r_rx", "r_tx_vertical", "r_rx_vertical"):
        np.testing.assert_allclose(getattr(fit.profile, name), getattr(KNOWN, name), atol=0.06)
    for name in ("xpr", "k_factor"):
        np.testing.assert_allclose(getattr(fit.profile, name), getattr(KNOWN, name), rtol=0.2)


ROOT, WAVE = (gaussian(np.random.default_rng(1), *shape) for shape in ((6, 3), (3, 2)))
JOINT = ROOT @ ROOT.conj().T * 6 / np.sum(abs(ROOT) ** 2)
FREE = {"num_rx_ant": 3, "num_tx_ant": 2, "spatial_corr_mat": JOINT, "los_matrix": WAVE}
PLAIN = Profile([0, 2e-7], [2, 1], k_factor=[4, 0])


@pytest.fixture(scope="module")
def carried():
    return cdp.fit_cir(*cdp.sample_cir(PLAIN, 8000, **FREE, seed=0), mapping="covariance").profile


@pytest.mark.parametrize("domain", ["taps", "band"])
def test_the_covariance_mapping_holds_any_scatter_and_ray(domain):
    fit = fit_of(domain, *cdp.sample_cir(PLAIN, 4000, **FREE, seed=0), mapping="covariance")
    assert fit.ok and fit.profile.antennas == (3, 2)
    np.testing.assert_allclose(fit.profile.k_factor, [4, 0], rtol=0.15)
    a = cdp.sample_cir(fit.profile, 2000, seed=1)[0]
    wave = np.outer(WAVE, WAVE.conj()) / np.mean(abs(WAVE) ** 2)
    assert_covariance(a[..., 0, 0], (JOINT + 4 * wave) * 2 / 15)
    assert_covariance(a[..., 1, 0], JOINT / 3)
    assert np.linalg.eigvalsh(covariance(a[..., 1, 0]))[2] < 1e-3


def test_a_profile_with_matrices_is_drawn_like_any_other(carried):
    from cdp_channel import layers

    other = Profile([0], [1], r_rx=0.5)
    expected = [
        numpy(cdp.CDPChannel(p, num_rx_ant=3, num_tx_ant=2).cov_mat_space("joint"))
        for p in (carried, other)
    ]
    mixed = cdp.CDPChannel(cdp.Ensemble([carried, other]))
    a, _, labels = mixed(8000, 1, 1.0, return_labels=True)
    users = cdp.sample_cir([carried, other], 4000, num_tx=2, seed=0)[0].sum(-2)
    for index in (0, 1):
        assert_covariance(
            numpy(a).sum(-2)[numpy(labels["member"])[:, 0, 0] == index], expected[index]
        )
        assert_covariance(users[:, :, :, index], expected[index])
    np.testing.assert_allclose(numpy(mixed.cov_mat_space("joint")), np.mean(expected, 0), atol=1e-6)
    assert_covariance(
        numpy(cdp.CDPChannel(carried).continuous(4000)(4000, 1, 1.0)[0]).sum(-2), expected[0]
    )
    layer = layers.CDPFading.from_config(layers.CDPFading(carried, snr_db=0, seed=0).get_config())
    h = numpy(layer(tensor(np.ones((4000, 2), np.complex64)))[1])
    assert_covariance(h, expected[0])
    result, rates = cdp.sweep(carried, 10, modulation=None, max_draws=4000), cdp.capacity(h, 10.0)
    assert abs(result["ergodic_capacity"] - rates.mean()) < 5 * rates.std() * (2 / 4000) ** 0.5


def test_it_is_saved_and_bound_to_its_antennas(carried, tmp_path):
    cdp.save_profile(carried, tmp_path / "p.json")
    assert cdp.load_profile(tmp_path / "p.json") == carried == pickle.loads(pickle.dumps(carried))
    assert carried.replace(delays=[0, 1e-6]).antennas == (3, 2)
    for call, message in [
        (lambda: cdp.save_profile(carried, tmp_path / "p.csv"), "must be saved as .json"),
        (lambda: cdp.CDPChannel(carried, num_rx_ant=4), "num_rx_ant=4 conflicts.*3×2"),
        (lambda: cdp.CDPChannel(carried, tx_corr_mat=np.eye(2)), "tx_corr_mat conflicts"),
        (lambda: carried.replace(r_rx=0), "r_rx cannot be replaced"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_stored_profile_with_matrices_opens_and_damage_is_named(tmp_path):
    path = Path(__file__).parents[1] / "samples" / "profile_v2_matrices.json"
    found = numpy(cdp.CDPChannel(cdp.load_profile(path)).cov_mat_space("joint"))
    np.testing.assert_allclose(found, [[1, 0.5 - 0.5j], [0.5 + 0.5j, 1]], atol=1e-6)
    document = json.loads(path.read_text())
    for key, value in (("factor", "AAAA"), ("ray", 3), ("ray", "A" * 43 + "=")):
        taps = [{**document["taps"][0], key: value}]
        (tmp_path / "p.json").write_text(json.dumps({**document, "taps": taps}))
        with pytest.raises(ValueError, match=rf"{key} of tap 0|taps\[0\]\.{key}"):
            cdp.load_profile(tmp_path / "p.json")


def test_the_covariance_error_is_the_distance_beyond_sampling():
    size, matrix = {"num_rx_ant": 3}, np.array([[1, 0, 0.3], [0, 1, 0], [0.3, 0, 1]])
    a, tau = cdp.sample_cir(Profile([0], [1]), 10_000, **size, rx_corr_mat=matrix, seed=0)
    expected = np.linalg.norm(matrix - np.eye(3)) / np.linalg.norm(matrix)
    assert cdp.fit_cir(a, tau, refine=False).covariance_error == pytest.approx(expected, abs=0.03)
    few = cdp.fit_cir(*cdp.sample_cir(Profile([0], [1]), 150, num_rx_ant=32, num_tx_ant=4, seed=0))
    assert few.covariance_error < 0.2  # The sample covariance itself is off by 0.9.


@pytest.mark.slow
@pytest.mark.parametrize("model", ["B", "D"])
def test_dual_polarised_cdl_fails_as_a_line_and_passes_with_the_advice(model):
    from sionna.phy.channel.tr38901 import CDL, AntennaArray

    station = AntennaArray(2, 2, "dual", "cross", "38.901", CARRIER)
    terminal = AntennaArray(1, 1, "dual", "VH", "omni", CARRIER)
    a, tau = map(numpy, CDL(model, 1e-7, CARRIER, terminal, station, "uplink")(1600, 1, 1.0))
    with pytest.warns(
        cdp.FitWarning, match=r"covariance over.*Panel\(2, 2, slants.*or with mapping='covariance'"
    ):
        assert cdp.fit_cir(a[:800], tau[:800]).covariance_error > 0.5

    def rates(a):
        h = a[:, 0, :, 0, :, :, 0] @ np.exp(-2j * np.pi * np.outer(tau[0, 0, 0], HERTZ[:8] * 7))
        return cdp.ergodic_capacity(np.moveaxis(h / np.sqrt(np.mean(abs(h) ** 2)), -1, 1), SNRS)

    arrays = {"rx_array": station, "tx_array": terminal}
    for mapping, limit in (("complex", 0.03), ("covariance", 0.01)):
        profile = cdp.fit_cir(a[:800], tau[:800], **arrays, mapping=mapping).profile
        ours = cdp.sample_cir(profile, 3000, **arrays, seed=0)[0]
        np.testing.assert_allclose(rates(ours), rates(a[800:]), rtol=limit)
