"""The fading at a few nodes, against the same draws at every step."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.constants import speed_of_light

from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel._backends import numpy_ops
from cdp_channel._fading import segments
from cdp_channel._fading.generator import FadingGenerator
from cdp_channel._fading.projections import FilterLags
from cdp_channel._fading.start import realize
from cdp_channel._model.keywords import Keywords
from cdp_channel._model.links import describe_links
from cdp_channel._tensors.context import Context


@pytest.mark.parametrize("tolerance", segments.TOLERANCE.values())
@pytest.mark.parametrize("edge", [0, 1e-7, 4.6e-5, 0.003, 0.1, 0.125, 0.7])
def test_every_wave_in_the_band_is_interpolated(edge, tolerance):
    at = segments.segments_of(1, min(segments.max_segment_length(edge), 4096), edge, tolerance)
    waves = np.exp(2j * np.pi * np.outer(np.linspace(-edge, edge, 201), np.arange(at.length)))
    assert np.abs(waves[:, at.nodes] @ at.weights - waves).max() < 4 * tolerance
    assert abs(len(at.nodes) - segments.nodes_needed(edge, at.length, tolerance)) <= 4


@given(
    st.floats(-5, 0.3),
    st.integers(1, 3000),
    st.integers(0, 4),
    st.sampled_from(["jakes", "bell"]),
    st.booleans(),
    st.booleans(),
    st.sampled_from([0, 0, 3, -170]),
)
@example(-1.5, 3000, 0, "jakes", False, True, 0)
@example(-1.5, 3000, 0, "jakes", False, True, 500)
@example(-0.5, 200, 0, "jakes", False, False, 0)
def test_nodes_give_the_same_filter_as_the_taps(
    exponent, steps, halvings, spectrum, ranged, unit, shift
):
    profile, speed = Profile([0, 2.5e-4], [2, 1], r_rx=0.5j, k_factor=[1, 0]), 1e4 * 10**exponent
    options = {
        "min_speed": 0 if ranged else speed,
        "max_speed": speed,
        "doppler": spectrum,
        "doppler_shift": [0, shift],
    }
    keywords = Keywords(num_rx_ant=2, num_tx=2, carrier_frequency=speed_of_light, **options)
    generator = FadingGenerator(Context(numpy_ops, "float64"), describe_links(profile, keywords))

    def realization():
        random = numpy_ops.NumpyRandom(np.random.default_rng(0))
        return realize(generator, random, 2, 1e4)

    edge = generator.links.shifted_band_edge / 1e4
    length = max(min(segments.max_segment_length(edge), 4096) >> halvings, 1)
    at = segments.segments_of(steps, length, edge, 1e-11)
    expected = realization().taps(steps).swapaxes(-1, -2) @ np.sinc(
        np.arange(-1, 4) - np.c_[[0, 2.5]]
    )
    if unit:
        expected /= np.sqrt(5 * np.mean(abs(expected) ** 2, (2, 4, 5, 6), keepdims=True))
    values = realization().response(steps, FilterLags(5, -1, 1e4), at, unit)
    found = at.weights.T @ values.reshape(*values.shape[:5], at.count, -1, 5)
    found = found.reshape(*values.shape[:5], -1, 5)[..., :steps, :]
    np.testing.assert_allclose(found, expected, atol=1e-8)
