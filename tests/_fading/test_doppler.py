"""Fading over time."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import CARRIER, assert_mean, doppler_autocorrelation
from scipy.constants import speed_of_light
from stack import COMPILERS, compiled, numpy, tensor

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel._backends import numpy_ops
from cdp_channel._fading import windows
from cdp_channel._fading.generator import FadingGenerator
from cdp_channel._fading.start import realize
from cdp_channel._model.keywords import Keywords
from cdp_channel._model.links import describe_links
from cdp_channel._tensors.context import Context

FLAT = Profile([0], [1])
SPECTRA = ["jakes", "flat", "gaussian", "bell"]


class UnitVectors:
    """In place of random numbers: example b has a 1 in the b-th coefficient drawn, and 0 elsewhere.

    The generator is linear, so summing over the examples gives its covariance exactly.
    """

    def __init__(self, share):
        self.share, self.used = share, 0

    def normal(self, shape, dtype, example_axis):
        values = np.zeros((shape[0], shape[-1] // 2, 2))
        values[..., 0] = np.sqrt(2) * np.eye(*values.shape[:2], -self.used)
        self.used += values.shape[1]
        return values.reshape(shape)

    def uniform(self, shape, dtype, example_axis):
        return np.full(shape, min(self.share, 1 - 1e-12))


def construction_error(spectrum, cycles, steps, share=None):
    """The largest error of the covariance, and the kind of window. `share` is of the top speed."""
    speed = cycles / (steps - 1)
    keywords = Keywords(
        carrier_frequency=speed_of_light,
        doppler=spectrum,
        min_speed=speed if share is None else 0,
        max_speed=speed,
        doppler_tolerance=1e-4,
    )
    links = describe_links(FLAT, keywords)
    generator = FadingGenerator(Context(numpy_ops, "float64"), links)
    window = windows.choose_window(generator.context, links, steps, 1.0)
    fresh = realize(generator, UnitVectors(share), 1, 1.0)
    counter = UnitVectors(share)
    window.draw(fresh.sampler(counter, 1, fresh.link_parameters))
    draws, basis = window.draw(
        fresh.sampler(UnitVectors(share), counter.used, fresh.link_parameters)
    )
    h = (draws if basis is None else basis.expand_last_axis(draws)).reshape(counter.used, steps)
    lags = np.arange(0, steps, 1 + steps // (100 if spectrum == "bell" else 5000))
    expected = doppler_autocorrelation(spectrum, lags * speed * (1 if share is None else share))
    forward, backward = h[:, 0].conj() @ h[:, lags], h[:, -1].conj() @ h[:, -1 - lags]
    errors = np.r_[forward - expected, backward - expected, (np.abs(h) ** 2).sum(0) - 1]
    return np.abs(errors).max(), type(window).__name__


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize(
    ("cycles", "steps", "share", "kind"),
    [
        (0.054, 14, None, "EigenbasisWindow"),
        (0.19, 4096, None, "EigenbasisWindow"),
        (90, 60, None, "EigenbasisWindow"),
        (0.054, 14, 1.0, "QuadratureWindow"),
        (3, 1500, 0.7, "QuadratureWindow"),
        (33, 700, None, "FFTWindow"),
        (400, 300, None, "FFTWindow"),
        (60, 500, 1.0, "FFTWindow"),
        (60, 500, 0.11, "FFTWindow"),
        (60, 500, 0.0, "FFTWindow"),
    ],
)
def test_the_autocorrelation_is_right_by_construction(spectrum, cycles, steps, share, kind):
    error, chosen = construction_error(spectrum, cycles, steps, share)
    assert chosen == kind
    assert error < 1e-4


def test_thousands_of_doppler_cycles():
    assert construction_error("jakes", 2000, 1500)[0] < 1e-4


@given(
    st.sampled_from(SPECTRA[:3]),
    st.floats(-3, 2.3),
    st.integers(2, 400),
    st.none() | st.floats(0, 1),
)
def test_any_window_is_right_by_construction(spectrum, exponent, steps, share):
    assert construction_error(spectrum, 10**exponent, steps, share)[0] < 1e-4


def products(a, lags):
    h = numpy(a).reshape(-1, a.shape[-1])
    return h[:, lags] * h[:, :1].conj()


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize(("rate", "steps"), [(1000.0, 20), (16_000.0, 320), (250.0, 300)])
def test_sampled_channels_agree_at_any_sampling_rate(spectrum, rate, steps):
    channel = cdp.CDPChannel(FLAT, max_doppler_frequency=100, doppler=spectrum)
    times = np.array([0, 4, 8, 16]) * 1e-3
    a = channel(5000, steps, rate)[0]
    assert_mean(
        products(a, np.rint(times * rate).astype(int)),
        doppler_autocorrelation(spectrum, 100 * times),
    )


@pytest.mark.slow
@pytest.mark.parametrize("steps", [12, 600])
def test_each_example_draws_a_speed_of_its_own(steps):
    # A pure ray shows its example's speed in its phase step.
    options = {"carrier_frequency": speed_of_light, "min_speed": 10, "max_speed": 30}
    ray = cdp.CDPChannel(FLAT.replace(k_factor=np.inf), **options, los_angle_of_arrival=0)
    speeds = np.angle(products(ray(2000, steps, 200.0)[0], [1])) * 200 / (2 * np.pi)
    assert 10 - 1e-3 < speeds.min() < 10.5 and 29.5 < speeds.max() < 30 + 1e-3
    assert_mean(speeds, 20)
    lags, grid = np.array([1, 3, 8]), np.linspace(10, 30, 2001)
    expected = [doppler_autocorrelation("jakes", grid * lag / 200).mean() for lag in lags]
    assert_mean(products(cdp.CDPChannel(FLAT, **options)(4000, steps, 200.0)[0], lags), expected)


def test_each_link_has_its_own_speed():
    channel = cdp.CDPChannel(FLAT, num_tx=3, num_rx_ant=2, max_doppler_frequency=[0, 20, 50])
    a = numpy(channel(5000, 6, 1000.0)[0])
    for link, frequency in enumerate([0, 20, 50]):
        expected = doppler_autocorrelation("jakes", [frequency * 5e-3])
        assert_mean(products(a[:, 0, 1, link], [5]), expected)


def test_the_specular_doppler_shift_is_that_of_the_installed_tdl():
    from sionna.phy.channel.tr38901 import TDL

    ours = cdp.CDPChannel(Profile.standard("TDL-D", 1e-7), carrier_frequency=CARRIER, min_speed=20)
    theirs = TDL("D", 1e-7, CARRIER, min_speed=20.0)
    first, second = (products(c(2000, 9, 4000.0)[0][..., 0, :], [2, 8]) for c in (ours, theirs))
    assert_mean(first - second, 0)


def test_a_channel_at_rest_is_constant_and_a_slow_one_is_not():
    still = cdp.sample_cir(FLAT.replace(k_factor=1), 3, 5, num_rx_ant=2, seed=0)[0]
    assert (still == still[..., :1]).all()
    slow = cdp.sample_cir(FLAT, 3, 5, 1e4, max_doppler_frequency=1, seed=0)[0]
    assert (slow[..., 0] != slow[..., -1]).all()
    with pytest.raises(ValueError, match="sampling_frequency"):
        cdp.sample_cir(FLAT, 3, 5, max_doppler_frequency=1)


@pytest.mark.slow
@pytest.mark.parametrize("mode", COMPILERS)
def test_a_rate_that_is_a_tensor_takes_effect_at_each_call(mode):
    channel = cdp.CDPChannel(FLAT, max_doppler_frequency=100)
    draw = compiled(lambda rate: channel(4000, 40, rate)[0], mode)
    lags = np.array([0, 1, 4, 39])
    for rate in (20_000.0, 1500.0, 300.0, 70.0):
        expected = doppler_autocorrelation("jakes", 100 * lags / rate)
        assert_mean(products(draw(tensor(np.float32(rate))), lags), expected)
