"""Gradients to what people learn beside the network: points and noise levels."""

import keras
import numpy as np
import pytest
from problems import SOFT, link
from reference import finite_differences, gaussian
from sionna.phy import mapping
from stack import ON_TORCH, compiled, gradient, numpy, tensor, tensorflow_only, variable_gradient

import cdp_channel as cdp
from cdp_channel import layers

RNG = np.random.default_rng(0)
Y, H = gaussian(RNG, 3, 2), gaussian(RNG, 3, 2, 2)
S = 0.5 * np.eye(2, dtype=complex)


def llrs(points, method, y=Y, h=H):
    return cdp.ml_detect(y, h, points, 0.5, output="llr", method=method) ** 2


@pytest.mark.parametrize("method", ["app", "maxlog"])
@pytest.mark.parametrize("points", [cdp.constellation("qam16"), gaussian(RNG, 4)])
def test_points_get_their_gradient(points, method):
    expected = finite_differences(lambda p: llrs(p, method), points)
    bits = len(points).bit_length() - 1
    custom = mapping.Constellation("custom", bits, points=tensor(points), precision="double")
    detector = cdp.MLDetector("bit", method, 2, constellation=custom, precision="double")

    def through_the_detector(points):
        custom.points = points
        return detector(tensor(Y), tensor(H), tensor(S)) ** 2

    def direct(points):
        return llrs(points, method, tensor(Y), tensor(H))

    for function in (direct, compiled(direct, whole=False), through_the_detector):
        np.testing.assert_allclose(gradient(function, points), expected, rtol=1e-5, atol=1e-5)


def test_a_layer_reads_points_that_are_trained():
    start = gaussian(RNG, 4)
    if ON_TORCH:
        points = tensor(start).requires_grad_()
    else:
        points = pytest.importorskip("tensorflow").Variable(start)
    layer = layers.MLDetection(points, 10 * np.log10(4), output="llr")
    found = variable_gradient(lambda: layer(tensor(Y), tensor(H)) ** 2, points)
    np.testing.assert_allclose(found, finite_differences(lambda p: llrs(p, "app"), start), 1e-5)
    found = variable_gradient(lambda: layers.MLDUnionBound(points, 3.0)(tensor(H)), points)
    expected = finite_differences(lambda p: numpy(layers.MLDUnionBound(p, 3.0)(tensor(H))), start)
    np.testing.assert_allclose(found, expected, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda v: cdp.ml_detect(tensor(Y), tensor(H), "qpsk", v, output="llr"),
        lambda v: cdp.ml_detect(Y, H, "qpsk", v, output="llr"),
        lambda v: cdp.capacity(tensor(H), v),
        lambda v: cdp.ergodic_capacity(tensor(H), v),
        lambda v: cdp.outage_capacity(tensor(H), v, 0.4),
        lambda v: layers.Capacity()(tensor(H), snr_db=v),
        lambda v: layers.Capacity(v)(tensor(H)),
        lambda v: layers.MLDUnionBound("qpsk", v)(tensor(H)),
        lambda v: layers.MLDetection("qpsk", v, output="llr")(tensor(Y), tensor(H)),
        lambda v: abs(
            layers.CDPFading(cdp.CorrelationDelayProfile([0], [1]), 2, v, seed=0)(tensor(Y))[0]
        ),
    ],
)
def test_a_keras_variable_gets_its_gradient(function):
    variable = keras.Variable(0.7, dtype="float64")
    expected = finite_differences(lambda v: numpy(function(float(v))), np.array(0.7))
    found = variable_gradient(lambda: function(variable), variable.value)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.slow
def test_a_keras_variable_as_the_detectors_prior():
    detector = cdp.MLDetector("bit", "app", 2, "qam", 2, precision="double")
    start = RNG.normal(size=(3, 2, 2))
    prior, inputs = keras.Variable(start, dtype="float64"), [tensor(x) for x in (Y, H, S)]
    expected = finite_differences(lambda p: numpy(detector(*inputs, tensor(p))), start)
    found = variable_gradient(lambda: detector(*inputs, prior), prior.value)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.slow
@tensorflow_only
@pytest.mark.parametrize("modulation", ["qpsk", "qam16"])
def test_max_log_llrs_from_xla_have_their_gradient_on_a_tape_outside(modulation):
    y, h, no, _ = link(cdp.constellation(modulation), 50, 4, 3, 10)
    y, h = y.astype(np.complex64), tensor(h.astype(np.complex64))

    def llrs(y):
        return cdp.ml_detect(y, h, modulation, no, **SOFT)

    np.testing.assert_allclose(gradient(compiled(llrs, "xla"), y), gradient(llrs, y), 1e-3, 1e-3)
