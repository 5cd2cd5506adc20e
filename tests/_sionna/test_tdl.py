"""The drop-in TDL beside the installed one."""

import inspect

import numpy as np
import pytest
from reference import assert_covariance, covariance, exponential, kronecker
from sionna.phy import channel as sc
from sionna.phy import config, ofdm
from sionna.phy.channel.tr38901 import TDL
from stack import COMPILERS, ON_TORCH, compiled, numpy, tensor

import cdp_channel as cdp

GRID = ofdm.ResourceGrid(2, 6, 1e6)


def test_the_signature_starts_with_the_installed_one():
    ours, theirs = (list(inspect.signature(kind).parameters.values()) for kind in (cdp.TDL, TDL))
    for own, sionnas in zip(ours[: len(theirs)], theirs, strict=True):
        assert (own.name, own.kind) == (sionnas.name, sionnas.kind)
        assert sionnas.default in (own.default, sionnas.empty)
    assert [p.name for p in ours[-5:]] == [
        "device",
        "spec_version",
        "r_tx",
        "r_rx",
        "doppler_tolerance",
    ]


@pytest.mark.parametrize(
    ("model", "spread"), [("A", 1e-7), ("D", 0.0), ("E", 3e-8), ("C300", 3e-7)]
)
def test_every_property_equals_sionnas(model, spread):
    ours, theirs = (kind(model, spread, 3.5e9) for kind in (cdp.TDL, TDL))
    for name, member in vars(TDL).items():
        if isinstance(member, property) and (
            theirs.los or name not in ("k_factor", "mean_power_los")
        ):
            found, expected = getattr(ours, name), getattr(theirs, name)
            assert (
                found == expected
                if name == "spec_version"
                else np.allclose(numpy(found), numpy(expected), 1e-5, 0)
            )
    np.testing.assert_allclose(numpy(ours(2, 1, 1.0)[1]), numpy(theirs(2, 1, 1.0)[1]), rtol=1e-6)


def test_matrices_as_sionna_takes_them_and_coefficients():
    size = {"num_rx_ant": 2, "num_tx_ant": 2}
    rx, joint = (
        tensor(m.astype(np.complex64)) for m in (exponential(0.7j, 2), kronecker(0.9, 0.5, 2, 2))
    )
    for given in ({"rx_corr_mat": rx[None]}, {"rx_corr_mat": rx, "spatial_corr_mat": joint}):
        ours, theirs = (
            numpy(k("A", 1e-7, 3e9, **size, **given)(8000, 1, 1.0)[0]) for k in (cdp.TDL, TDL)
        )
        assert_covariance(ours[..., 1, 0], covariance(theirs[..., 1, 0]))
    model = cdp.TDL("A", 1e-7, 3e9, **size, r_rx=cdp.decay(0.9, 0), r_tx=0.5j)
    expected = numpy(model.mean_powers)[0] * kronecker(0.9, 0.5j, 2, 2)
    assert_covariance(numpy(model(8000, 1, 1.0)[0])[..., 0, 0], expected)


def test_what_sionna_only_warns_of_or_passes_is_a_warning():
    with pytest.warns(UserWarning, match="set to 30ns"):
        fixed = cdp.TDL("A30", 1e-7, 3.5e9)
    with pytest.warns(UserWarning, match="cannot be set"):
        fixed.delay_spread = 1e-7
    assert numpy(fixed.delay_spread) == np.float32(30e-9)
    with pytest.warns(UserWarning, match="pass 3.5e9"):
        cdp.TDL("A", 1e-7, 3.5, min_speed=3.0)
    with pytest.warns(UserWarning, match="pass 300e-9"):
        assert numpy(cdp.TDL("A", 300, 3.5e9).delay_spread) == 300
    with pytest.raises(ValueError, match="model must be one of A, B"):
        cdp.TDL("F", 1e-7, 3.5e9)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["eager", *COMPILERS])
def test_an_assigned_delay_spread_reaches_every_block(mode):
    def links(model, library):
        blocks = library.OFDMChannel(model, GRID), library.TimeChannel(model, 1e7, 12)
        ones = (
            tensor(np.ones((2, 1, 1, 2, 6), "complex64")),
            tensor(np.ones((2, 1, 1, 12), "complex64")),
        )
        generate = library.GenerateOFDMChannel(model, GRID)
        return lambda: (blocks[0](ones[0]), blocks[1](ones[1]), generate(2), model(2, 1, 1.0)[1])

    model = cdp.TDL("C", 1e-8, 3.5e9, min_speed=9.0)
    send = links(model, cdp)

    def step(spread):
        model.delay_spread = spread
        return send()

    step = step if mode == "eager" else compiled(step, None if ON_TORCH else mode)
    for spread in (1e-7, 3e-7):
        config.seed = 2
        found = step(tensor(np.float32(spread)))
        config.seed = 2
        expected = links(cdp.TDL("C", spread, 3.5e9, min_speed=9.0), sc)
        expected = compiled(expected, mode)() if mode == "xla" else expected()
        for a, b in zip(map(numpy, found), map(numpy, expected), strict=True):
            np.testing.assert_allclose(a, b, atol=1e-4 * np.abs(b).max())


def test_the_statistics_follow_an_assigned_delay_spread():
    model, expected = cdp.TDL("B", 1e-8, 3.5e9), cdp.TDL("B", 2e-7, 3.5e9)
    model.delay_spread = 2e-7
    assert model.profile == model.continuous(1).profile == expected.profile
    assert model.coherence_bandwidth() == expected.coherence_bandwidth()
    np.testing.assert_allclose(numpy(model.cov_mat_freq(GRID)), numpy(expected.cov_mat_freq(GRID)))
    np.testing.assert_allclose(numpy(model.delays), numpy(expected.delays), rtol=1e-6)
    assert repr(model) == "TDL('B', 2e-07, carrier_frequency=3500000000.0)"
    with pytest.raises(ValueError, match=r"delay_spread.*negative"):
        model.delay_spread = -1e-7
