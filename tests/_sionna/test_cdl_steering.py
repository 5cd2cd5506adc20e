"""`sweep_link` steers a CDL, and finds what hides in it."""

import numpy as np
import pytest
from scipy import integrate, special
from sionna.phy import ofdm
from sionna.phy.channel import tr38901
from stack import ON_TORCH, compiled, numpy

import cdp_channel as cdp
from cdp_channel._model.binding import links_of
from cdp_channel._pools.probes import Extent, over_extents

GRID = ofdm.ResourceGrid(1, 1, 30e3)
SURE = {"relative_error": 0.4, "confidence": 0.999}


def uplink(kind, columns, **motion):
    arrays = (
        tr38901.AntennaArray(1, n, "single", "V", "omni", 3.5e9, horizontal_spacing=4.0)
        for n in (1, columns)
    )
    return kind("B", 1e-7, 3.5e9, *arrays, "uplink", **motion)


def failing_if(rule):
    def make_link(channel):
        generate = cdp.GenerateOFDMChannel(channel, GRID)

        def link(batch_size, snr_db):
            snrs = abs(numpy(generate(batch_size)).reshape(batch_size, -1)) ** 2 * 10 ** (
                float(snr_db) / 10
            )
            return 0 * snrs[:, :1], 1 * rule(snrs)[:, None]

        return link

    return make_link


def density_at_zero(model):
    """Of the power of a sum of rays with random phases, by Kluyver's integral."""
    amplitudes = np.sqrt(numpy(model.powers).astype(float) / 20)
    return integrate.quad(lambda x: x * np.prod(special.j0(amplitudes * x) ** 20) / 2, 0, 20)[0]


def test_made_up_fades_are_linear_and_drawn_ones_are_not():
    model = uplink(cdp.CDL, 2, min_speed=30.0)
    fades = over_extents(links_of(model), [Extent(0, 14, 28e3, 1e6, 12)], False)
    white = fades.plain(np.random.default_rng(0), 3)
    tripled = white * np.where(fades.is_gaussian, 3, 1).astype("float32")
    np.testing.assert_allclose(fades.matrices(tripled), fades.matrices(white), atol=1e-4)
    made_up = [fades.matrices(fades.linear(x)) for x in (tripled, white)]
    np.testing.assert_allclose(made_up[0], 3 * made_up[1], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("is_track", [False, True])
def test_a_deep_fade_has_the_probability_of_kluyvers_integral(is_track):
    model = uplink(cdp.CDL, 1, max_speed=10.0)
    channel = model.continuous(128) if is_track else model
    result = cdp.sweep_link(failing_if(lambda snrs: snrs[:, 0] < 1), channel, 40, **SURE)
    assert result["method"].item() == "steering" and result["converged"].item()
    assert result["bler_low"].item() < 1e-4 * density_at_zero(model) < result["bler_high"].item()


@pytest.mark.slow
def test_control_on_one_antenna_is_found():
    model = uplink(cdp.CDL, 4)
    make_link = failing_if(lambda snrs: (snrs.sum(1) < 4) | (snrs[:, 2] < 0.01))
    result = cdp.sweep_link(make_link, model, 30, **SURE)
    assert result["converged"].item() and result["cause"].item().startswith("receive antenna 2")
    assert result["bler_low"].item() < 1e-5 * density_at_zero(model) < result["bler_high"].item()


@pytest.mark.slow
def test_a_coded_link_has_the_rate_that_counting_gives_on_sionnas_cdl():
    import coded_links

    grid = ofdm.ResourceGrid(2, 24, 120e3)
    make_link = coded_links.ofdm_link(grid, 2, "lmmse", lambda x: x if ON_TORCH else compiled(x), 5)
    steered = cdp.sweep_link(make_link, uplink(cdp.CDL, 2), 10, relative_error=0.2)
    counted = cdp.sweep_link(make_link, uplink(tr38901.CDL, 2), 10, batch_size=256)
    assert steered["method"].item() == "steering"
    assert steered["bler_low"] < counted["bler_high"] and counted["bler_low"] < steered["bler_high"]
