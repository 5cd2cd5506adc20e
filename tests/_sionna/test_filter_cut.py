"""The length of the filter, and the warning if one that is asked for ends too soon."""

import re

import numpy as np
import pytest
from stack import COMPILERS, compiled, numpy, tensor

import cdp_channel as cdp

Profile = cdp.CorrelationDelayProfile
ETU, BANDWIDTH = Profile.standard("ETU"), 30.72e6


def warning_of(make):
    """The share that is said to be lost, and the arguments that are said to keep it."""
    with pytest.warns(UserWarning, match="cuts off") as caught:
        make()
    (warning,) = caught
    loss, name, value = re.search(r"([\d.]+)%.* (\w+)=(\S+)\.$", str(warning.message)).groups()
    return float(loss) / 100, {name: int(value) if name == "l_max" else float(value)}


def late_power(delays, powers, l_max):
    lags = np.arange(l_max + 1, l_max + 20_000)
    return powers @ (np.sinc(lags - BANDWIDTH * np.c_[delays]) ** 2).sum(1)


@pytest.mark.parametrize(
    "profile", [ETU, Profile([0, 10e-6], [1, 1]), Profile([99.5 / BANDWIDTH], [1])]
)
def test_the_loss_is_named_with_the_spread_that_keeps_it(profile):
    channel = cdp.CDPChannel(profile)
    loss, remedy = warning_of(lambda: cdp.TimeChannel(channel, BANDWIDTH, 10, 3e-6))
    assert loss == pytest.approx(late_power(profile.delays, profile.powers, 99), abs=6e-4)
    assert list(remedy) == ["maximum_delay_spread"]
    mended = cdp.TimeChannel(channel, BANDWIDTH, 10, **remedy)  # A warning would fail the test.
    assert late_power(profile.delays, profile.powers, mended.l_max) <= 0.01
    assert np.isfinite(numpy(mended(np.ones((1, 1, 1, 10), np.complex64)))).all()


@pytest.mark.parametrize("block", [cdp.TimeChannel, cdp.GenerateTimeChannel])
def test_a_last_lag_of_ones_own_gets_another(block):
    channel = cdp.CDPChannel([Profile.standard("EPA"), ETU], num_tx=2)
    loss, remedy = warning_of(lambda: block(channel, BANDWIDTH, 10, l_min=-6, l_max=40))
    assert loss == pytest.approx(late_power(ETU.delays, ETU.powers, 40), abs=6e-4)
    assert block(channel, BANDWIDTH, 10, l_min=-6, **remedy).l_max == 160


def test_members_and_ranges_of_delay_spread_count_by_their_probability():
    late = Profile([0, 2e-6], [1, 1])  # Its delay spread is 1 µs.
    mix = cdp.Ensemble([late, Profile([0], [1])], [1, 3])
    channel = cdp.CDPChannel(mix, min_delay_spread=1e-6, max_delay_spread=3e-6)
    loss, _ = warning_of(lambda: cdp.TimeChannel(channel, BANDWIDTH, 10, 3e-6))
    expected = late_power(np.linspace(2e-6, 6e-6, 401), np.full(401, 1 / 8 / 401), 99)
    assert loss == pytest.approx(expected, abs=1 / 8 / 32)


@pytest.mark.parametrize(
    ("make", "last_tap"),
    [
        (lambda: cdp.TDL("C", 1e-6, 3.5e9), 8.6523e-6),
        (lambda: cdp.CDPChannel([Profile.standard("EPA"), ETU], num_tx=2), 5e-6),
        (lambda: cdp.CDPChannel(Profile([0, 2e-6], [1, 1]), max_delay_spread=3e-6), 6e-6),
        (lambda: cdp.CDPChannel(ETU).continuous(1), 5e-6),
        (lambda: cdp.TDL("A", 1e-8, 3.5e9), 3e-6),
    ],
)
def test_by_default_the_filter_holds_the_last_tap(make, last_tap):
    assert cdp.TimeChannel(make(), BANDWIDTH, 10).l_max == np.ceil(last_tap * BANDWIDTH) + 6


def test_a_delay_spread_that_is_assigned_later_must_fit():
    model, x = cdp.TDL("C", 1e-7, 3.5e9), np.ones((1, 1, 1, 10), np.complex64)
    block = cdp.TimeChannel(model, BANDWIDTH, 10)
    model.delay_spread = 3e-7
    assert np.isfinite(numpy(block(x))).all()
    model.delay_spread = 1e-6
    with pytest.raises(ValueError, match=r"delay_spread must keep the last tap.*8\.65e-06"):
        block(x)
    assert np.isfinite(numpy(cdp.TimeChannel(model, BANDWIDTH, 10)(x))).all()


@pytest.mark.parametrize("mode", [mode for mode in COMPILERS if mode != "inductor"] or [None])
def test_a_compiled_function_gives_no_number_for_a_spread_that_does_not_fit(mode):
    model, x = cdp.TDL("C", 1e-7, 3.5e9), tensor(np.ones((1, 1, 1, 10), np.complex64))
    block = cdp.TimeChannel(model, BANDWIDTH, 10)

    def send(spread):
        model.delay_spread = spread
        return block(x)

    send = compiled(send, mode)
    assert np.isfinite(numpy(send(tensor(np.float32(3e-7))))).all()
    try:
        assert np.isnan(numpy(send(tensor(np.float32(1e-6))))).all()
    except Exception as error:
        assert "must keep the last tap" in str(error)
