"""`doppler_tolerance`, against the autocorrelation in closed form and the Wiener bound."""

import numpy as np
import pytest
import reference
from scipy.special import j0, roots_legendre

import cdp_channel as cdp
from cdp_channel._backends import numpy_ops
from cdp_channel._fading.generator import FadingGenerator
from cdp_channel._fading.start import realize
from cdp_channel._model.keywords import Keywords
from cdp_channel._model.links import describe_links
from cdp_channel._tensors.context import Context

FLAT = cdp.CorrelationDelayProfile([0], [1])
RULE = roots_legendre(1500)


def autocorrelation(doppler, cycles):
    if doppler == "jakes":
        return j0(2 * np.pi * cycles)
    x, weights = RULE  # Over the whole bell, to five times the Doppler frequency.
    weights = weights / (1 + 9 * (5 * x) ** 2)
    return weights @ np.cos(2 * np.pi * cycles * 5 * x) / weights.sum()


class OneAtATime:
    """Each example has a single 1 among its normal numbers, so their sum is the covariance."""

    def __init__(self):
        self.used = 0

    def normal(self, shape, dtype, example_axis):
        count = shape[example_axis]
        width = int(np.prod(shape)) // count
        rows, self.used = np.eye(count, width, -self.used), self.used + width
        others = [size for axis, size in enumerate(shape) if axis != example_axis]
        return np.moveaxis(rows.reshape(count, *others), 0, example_axis)

    def uniform(self, shape, dtype, example_axis):
        return np.full(shape, 1 - 2**-53)

    def for_block(self, index):
        return self


@pytest.mark.parametrize("doppler", ["jakes", "bell"])
@pytest.mark.parametrize("cycles", [0.01, 2, 40, 90])
@pytest.mark.parametrize("speeds_vary", [False, True])
@pytest.mark.parametrize("tolerance", [1e-8, None])
def test_the_autocorrelation_is_within_the_tolerance(
    doppler, cycles, speeds_vary, tolerance, monkeypatch
):
    monkeypatch.setattr(numpy_ops, "SCRATCH_BYTES", 2**40)  # One block.
    steps, fastest = 300, cycles / 300 / (5 if doppler == "bell" else 1)
    speeds = {"min_speed": 0 if speeds_vary else fastest, "max_speed": fastest}
    keywords = Keywords(
        carrier_frequency=299_792_458, doppler=doppler, doppler_tolerance=tolerance, **speeds
    )
    generator = FadingGenerator(Context(numpy_ops, "float64"), describe_links(FLAT, keywords))
    random = OneAtATime()
    a = realize(generator, random, 1400, 1.0).taps(steps).reshape(1400, steps)
    assert random.used <= 1400
    lags = np.arange(0, steps, 13)
    expected = [autocorrelation(doppler, fastest * lag) for lag in lags]
    assert np.abs(a[:, 0].conj() @ a[:, lags] - expected).max() < (tolerance or 2e-12)


@pytest.mark.parametrize("options", [{"precision": "double"}, {}], ids=str)
def test_no_predictor_beats_the_wiener_bound(options):
    """16 past samples at an SNR of 60 dB, four steps ahead."""
    rng, lags, count = np.random.default_rng(0), np.arange(20), 20_000
    exact = j0(2 * np.pi * 0.1 * np.subtract.outer(lags, lags))
    bound = 1 - exact[-1, :16] @ np.linalg.solve(
        exact[:16, :16] + 1e-6 * np.eye(16), exact[-1, :16]
    )
    a = cdp.sample_cir(FLAT, count, 20, 1e3, max_doppler_frequency=100, seed=0, **options)[0]
    a = a.reshape(count, 20).astype(complex)
    past = a[:, :16] + 1e-3 * reference.gaussian(rng, count, 16)
    errors = np.abs(past @ np.linalg.lstsq(past, a[:, -1], rcond=None)[0] - a[:, -1]) ** 2
    reference.assert_mean(errors, bound)


@pytest.mark.parametrize("tolerance", [0, 1, np.nan, "tight"])
def test_a_wrong_tolerance_is_refused(tolerance):
    with pytest.raises(ValueError, match="doppler_tolerance must"):
        cdp.sample_cir(FLAT, doppler_tolerance=tolerance)
