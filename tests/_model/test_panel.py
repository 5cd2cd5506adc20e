"""Panels, polarisation and given plane waves, against the covariance written entry by entry."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import CARRIER, CROSS, assert_covariance, panel_covariance, panel_ray
from stack import numpy

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel import Panel

TAP = {"r_tx": 0.6j, "r_rx": -0.5, "r_tx_vertical": 0.3 - 0.4j, "r_rx_vertical": 0.8j, "xpr": 5.0}
panels = st.builds(
    Panel, st.integers(1, 3), st.integers(1, 3), st.sampled_from([0, 1.2, CROSS, (0.2, 1.0)])
)


@given(panels, panels, st.sampled_from([0.3, 8, math.inf]), st.sampled_from([0, 2, math.inf]))
def test_covariances_equal_the_definition(rx, tx, xpr, k):
    tap = {**TAP, "xpr": xpr}
    channel = cdp.CDPChannel(
        Profile([0], [1], k_factor=k, **tap), rx_array=rx, tx_array=tx, precision="double"
    )
    ray = panel_ray(rx, tx, **tap).ravel()
    expected = np.outer(ray, ray.conj()) * (1 - 1 / (1 + k))
    expected += panel_covariance(rx, tx, **tap) / (1 + k)
    np.testing.assert_allclose(numpy(channel.cov_mat_space("joint")), expected, atol=1e-12)
    blocks = expected.reshape(rx.num_ant, tx.num_ant, rx.num_ant, tx.num_ant)
    for side, matrix, count in (("rx", "itjt->ij", tx.num_ant), ("tx", "rjri->ij", rx.num_ant)):
        found = numpy(channel.cov_mat_space(side))
        np.testing.assert_allclose(found, np.einsum(matrix, blocks) / count, atol=1e-12)


@pytest.mark.parametrize(
    ("rx", "tx"),
    [
        (Panel(1, 2, CROSS), Panel(1, 1, (0, math.pi / 2))),
        (Panel(2, 3, CROSS), Panel(2, 1, (0, math.pi / 2))),
        (Panel(3, 3), Panel(1, 2, CROSS)),
        (Panel(3, 2), Panel(2, 2)),
    ],
)
def test_draws_have_that_covariance(rx, tx):
    profile = Profile([0, 1e-7], [1, 0.01], k_factor=[0, 1], normalize=False, **TAP)
    a = numpy(cdp.CDPChannel(profile, rx_array=rx, tx_array=tx)(20_000, 1, 1.0)[0])
    scatter, ray = panel_covariance(rx, tx, **TAP), panel_ray(rx, tx, **TAP).ravel()
    assert_covariance(a[..., 0, 0], scatter)
    assert_covariance(a[..., 1, 0], 0.005 * (scatter + np.outer(ray, ray.conj())))


def test_gamma_of_3gpp_is_the_xpr():
    station, terminal = Panel(slants=CROSS), Panel(slants=(math.pi / 2, 0))
    channel = cdp.CDPChannel(Profile([0], [1], xpr=1.3 / 0.7), tx_array=station, rx_array=terminal)
    expected = np.eye(4) + 0.3 * np.kron(np.diag([-1, 1]), [[0, 1], [1, 0]])
    np.testing.assert_allclose(numpy(channel.cov_mat_space("joint")), expected, atol=1e-6)


def test_a_panel_of_256_antennas_needs_no_joint_matrix():
    large = Panel(8, 16, CROSS)  # The joint matrix of one tap would take 69 GB.
    channel = cdp.CDPChannel(Profile([0], [1], **TAP), rx_array=large, tx_array=large)
    assert np.mean(abs(numpy(channel(8, 1, 1.0)[0])) ** 2) == pytest.approx(1, abs=0.05)
    assert numpy(channel.cov_mat_space())[1, 0] == pytest.approx(0.8j, abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "name"), [("single", "V"), ("single", "H"), ("dual", "VH"), ("dual", "cross")]
)
def test_sionnas_arrays_have_the_same_order_and_slants(kind, name):
    from sionna.phy.channel.tr38901 import AntennaArray

    array = AntennaArray(2, 3, kind, name, "omni", CARRIER)
    panel = cdp.CDPChannel(Profile([0], [1]), rx_array=array).rx_array
    elements = [array.ant_pol1, array.ant_pol2] if kind == "dual" else [array.ant_pol1]
    assert panel.slants == pytest.approx([float(e._slant_angle) for e in elements])
    places = numpy(array.ant_pos) / (299_792_458 / CARRIER / 2)
    order = itertools.product(panel.slants, range(panel.num_cols), range(panel.num_rows))
    np.testing.assert_allclose(places - places[0], [(0, c, -r) for _, c, r in order], atol=1e-4)


def test_a_given_ray_keeps_its_shape_and_the_taps_power():
    wave, size = np.array([[3, 3j], [3, -3j]]), {"num_rx_ant": 2, "num_tx_ant": 2}
    profile = Profile([0, 0], [1, 4], k_factor=math.inf, normalize=False)
    a = cdp.sample_cir(profile, 5, **size, los_matrix=[wave, np.eye(2)])[0][:, 0, :, 0, :, :, 0]
    for tap, expected in enumerate([wave / 3, np.eye(2) * 8**0.5]):
        phases = a[:, :1, :1, tap] / abs(a[:, :1, :1, tap])
        np.testing.assert_allclose(a[..., tap], phases * expected, atol=1e-5)
    with pytest.warns(UserWarning, match="los_matrix"):
        cdp.sample_cir(profile, **size, spatial_corr_mat=np.outer(wave, wave.conj()))


@pytest.mark.parametrize("field", [{"xpr": 4}, {"r_rx_vertical": 0.5}])
def test_a_profile_for_panels_is_refused_on_a_plain_array(field):
    profile = Profile([0], [1], **field)
    with pytest.raises(ValueError, match=f"{next(iter(field))} needs rx_array"):
        cdp.sample_cir(profile, num_rx_ant=8)
    assert cdp.sample_cir(profile, rx_array=Panel(num_cols=8))[0].shape[2] == 8


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"rx_array": Panel(2, 2), "num_rx_ant": 1}, "num_rx_ant=1 conflicts with rx_array.*4"),
        ({"tx_array": (2, 2)}, r"tx_array must be a Panel.*\(2, 2\)"),
        ({"rx_array": Panel(), "rx_corr_mat": [[1]]}, "rx_corr_mat conflicts with rx_array"),
        ({"los_matrix": [[1]]}, "los_matrix needs a Rician tap"),
        ({"los_matrix": [1, 1]}, r"los_matrix must have the shape \(1, 1\)"),
    ],
)
def test_bad_keywords(keywords, message):
    with pytest.raises(ValueError, match=message):
        cdp.sample_cir(Profile([0], [1]), **keywords)


def test_an_array_of_several_panels_is_refused():
    from sionna.phy.channel.tr38901 import PanelArray

    array = PanelArray(1, 1, "single", "V", "omni", CARRIER, 2)
    with pytest.raises(ValueError, match=r"one panel.*2"):
        cdp.sample_cir(Profile([0], [1]), rx_array=array)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Panel(slants=(45, -45)), "slants.*radians.*45"),
        (lambda: Panel(slants=(0, math.pi)), "slants must differ"),
        (lambda: Panel(0, 2), "num_rows.*0"),
        (lambda: Panel(32, 32, CROSS), "at most 1,024, got 2048"),
        (lambda: Profile([0], [1], xpr=-3), "xpr must be linear.*-3.*decibels"),
        (lambda: Profile([0], [1], r_tx_vertical=2), "r_tx_vertical.*2"),
    ],
)
def test_bad_descriptions(make, message):
    with pytest.raises(ValueError, match=message):
        make()
