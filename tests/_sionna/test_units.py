"""Frequencies given in the wrong unit."""

import pytest
from sionna.phy.ofdm import ResourceGrid

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel import layers

RADIO, FLAT = Profile.standard("TDL-A", 1e-7), Profile([0], [1])
ONE = {"num_rx_ant": 1, "num_tx_ant": 1}


def twice(model, *arguments):
    return model(*arguments), model(*arguments)


def moving(profile=RADIO, frequency=100):
    return cdp.CDPChannel(profile, max_doppler_frequency=frequency)


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: cdp.CDPChannel(RADIO, carrier_frequency=3500, min_speed=3), "3.5e9"),
        (lambda: cdp.sample_cir(FLAT, carrier_frequency=28_000, min_speed=3), "28e9"),
        (lambda: cdp.CDPChannel(RADIO, carrier_frequency=2.4), "2.4e9"),
        (lambda: twice(moving().frequency_response, 1, ResourceGrid(2, 4, 30)), "30e3"),
        (lambda: twice(cdp.GenerateOFDMChannel(moving(FLAT), ResourceGrid(2, 4, 15)), 1), "15e3"),
        (lambda: cdp.OFDMChannel(cdp.CDPChannel(RADIO), ResourceGrid(2, 4, 30)), "30e3"),
        (lambda: moving().cov_mat_freq(ResourceGrid(2, 4, 312.5)), "312.5e3"),
        (lambda: layers.CDPFading(RADIO, 1, subcarrier_spacing=30), "30e3"),
        (lambda: cdp.sweep(RADIO, 0, **ONE, num_subcarriers=2, subcarrier_spacing=30), "30e3"),
        (lambda: twice(moving(), 1, 9, 30.72), "30.72e6"),
        (lambda: twice(moving().continuous(1), 1, 9, 122.88), "122.88e6"),
        (lambda: cdp.TimeChannel(cdp.CDPChannel(RADIO), 20, 9), "20e6"),
    ],
)
def test_a_slip_is_warned_of_once_with_the_value_meant(call, meant):
    with pytest.warns(UserWarning, match=f"in hertz.*pass {meant}") as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("delay", "carrier", "doppler", "spacing", "rate"),
    [(0.02, 3500, 1, 5, 500), (0.004, 12e3, 4, 30, 4e3), (0.002, 7e6, 0.5, 41.7, 3e3)],
)
def test_acoustic_and_hf_links_stay_quiet(delay, carrier, doppler, spacing, rate, recwarn):
    profile = Profile([0, delay], [1, 1])
    channel = cdp.CDPChannel(profile, carrier_frequency=carrier, max_doppler_frequency=doppler)
    channel.frequency_response(1, ResourceGrid(2, 4, spacing))
    channel(1, 9, spacing)
    cdp.TimeChannel(channel, rate, 9, maximum_delay_spread=delay)
    moving()(1, 1, 1.0)
    assert not recwarn
