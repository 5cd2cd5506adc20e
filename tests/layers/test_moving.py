"""CDPFading with a channel's keywords, and the layers to and from complex numbers."""

from pathlib import Path

import keras
import numpy as np
import pytest
import reference
from reference import CROSS, assert_mean
from sionna.phy import ofdm
from stack import compiled, gradient, numpy, tensor, weight_gradients

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel import layers

MIX = cdp.Ensemble(
    [Profile([0, 1e-6], [2, 1], 0.5j, 0.7, [1, 0]), Profile([3e-7], [1], -0.9)], [2, 1]
)
KEYWORDS = {
    "carrier_frequency": 3e9,
    "max_speed": 900,
    "doppler": "flat",
    "doppler_shift": 700,
    "gain_db": -3,
    "max_delay_spread": 2e-6,
    "los_angle_of_arrival": 1.0,
    "rx_corr_mat": reference.exponential(0.6j, 3),
}
GRID = {"subcarrier_spacing": 3e4, "symbol_duration": 1 / 3e4}
PANELS = {"rx_array": cdp.Panel(2, 2, CROSS), "tx_array": cdp.Panel(2, 1)}


def symbols(*shape, dtype=np.complex64):
    return reference.gaussian(np.random.default_rng(0), *shape, dtype=dtype)


@pytest.mark.parametrize("layout", ["matrix", "sionna"])
@pytest.mark.parametrize("trainable", [False, True])
def test_the_statistics_are_the_channels(layout, trainable):
    options = {"layout": layout, "trainable_correlation": trainable, "seed": 0}
    layer, x = layers.CDPFading(MIX, 3, 20.0, **GRID, **KEYWORDS, **options), symbols(8000, 5, 4, 2)
    if layout == "sionna":
        y, h = map(numpy, layer(tensor(x.transpose(0, 3, 1, 2)[:, None])))
        y, h = y[:, 0].transpose(0, 2, 3, 1), h[:, 0, :, 0].transpose(0, 3, 4, 1, 2)
    else:
        y, h = map(numpy, layer(tensor(x)))
    assert_mean(abs(y - (h @ x[..., None])[..., 0]).ravel() ** 2, 2 / 100)
    channel = cdp.CDPChannel(MIX, num_rx_ant=3, num_tx_ant=2, **KEYWORDS)
    grid = ofdm.ResourceGrid(5, 4, 3e4)
    for samples, expected in (
        (h[:, :, 0, 0, 0], channel.cov_mat_time(grid)),
        (h[:, 0, :, 0, 0], channel.cov_mat_freq(grid)),
        (h[:, 0, 0].reshape(-1, 6), channel.cov_mat_space("joint")),
    ):
        assert_mean(samples[:, :, None] * samples[:, None].conj(), numpy(expected))


def test_a_narrowband_channel_moves_over_symbols_and_holds_over_other_axes():
    layer = layers.CDPFading(MIX, 1, 0.0, symbol_duration=1e-3, max_doppler_frequency=200, seed=0)
    h = numpy(layer(tensor(symbols(8000, 2, 4, 1)))[1])[..., 0, 0]
    np.testing.assert_array_equal(h[:, 0], h[:, 1])
    lags = 0.2 * np.arange(4)
    expected = 7 / 9 * reference.doppler_autocorrelation("jakes", lags)
    expected = expected + 2 / 9 * np.exp(2j * np.pi * lags * np.cos(np.pi / 4))
    assert_mean(h[:, 0] * h[:, 0, :1].conj(), expected)


@pytest.mark.slow
def test_every_weight_of_a_panel_gets_its_gradient():
    mix, x = MIX.replace(xpr=3, r_rx_vertical=0.4j, r_tx=0.5), symbols(6, 2, 2, dtype=complex)

    def make():
        options = {"symbol_duration": 1e-3, "max_doppler_frequency": 100, "dtype": "float64"}
        return layers.CDPFading(
            mix, snr_db=0, **PANELS, **options, trainable_correlation=True, seed=0
        )

    def loss(layer):
        return cdp.capacity(layer(tensor(x))[1], 10.0)

    layer = make()
    for found, expected in zip(layer.profile.profiles, mix.profiles, strict=True):
        for name in ("r_tx", "r_rx", "r_tx_vertical", "r_rx_vertical", "xpr"):
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-12)
    slopes, weights = weight_gradients(lambda: loss(layer), layer), layer.get_weights()
    assert len(slopes) == 3
    for index, slope in enumerate(slopes):
        step, ends = 1e-6 * np.random.default_rng(0).normal(size=slope.shape), []
        step *= weights[index] != 0  # At 0 a plane wave has no direction.
        for sign in (1, -1):
            other = make()
            other.trainable_weights[index].assign(weights[index] + sign * step)
            ends.append(numpy(loss(other)).sum())
        assert np.sum(slope * step) == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-5)


def real_model(**keywords):
    x = keras.Input((1, 2, 3, 4, 2))
    fading = layers.CDPFading(MIX, snr_db=30, **GRID, **keywords, layout="sionna", name="fading")
    y, h, labels = fading(layers.ToComplex()(keras.layers.Dense(2)(x)))
    return keras.Model(x, {"y": layers.ToReal()(y), "h": h, **labels})


@pytest.mark.slow
def test_a_compiled_model_trains_and_its_labels_are_right():
    options = {"trainable_correlation": True, "return_labels": True, "seed": 1}
    model = real_model(num_rx_ant=3, **KEYWORDS, **options)
    x, start = np.ones((4000, 1, 2, 3, 4, 2), np.float32), model.get_layer("fading").profile
    trained = keras.Model(model.input, model.output["y"])
    trained.compile(keras.optimizers.Adam(0.05), "mse", jit_compile=True)
    target = np.zeros((len(x), 1, 3, 3, 4, 2), np.float32)
    losses = trained.fit(x, target, batch_size=500, epochs=3, verbose=0).history["loss"]
    assert losses[-1] < losses[0] / 2 and model.get_layer("fading").profile != start
    model.compile(jit_compile=True)
    out = model.predict(x, batch_size=2000, verbose=0)
    assert_mean(out["member"], 1 / 3)
    one_tap = abs(out["h"][out["member"][:, 0, 0] == 1])
    np.testing.assert_allclose(one_tap[..., 0], one_tap[..., -1], atol=1e-5)


@pytest.mark.parametrize("keywords", [{"num_rx_ant": 3, **KEYWORDS}, {**PANELS, "num_rx": 2}])
def test_everything_survives_a_file_and_no_draw_is_replayed(tmp_path, keywords):
    model = real_model(**keywords, trainable_correlation=True, return_labels=True, seed=1)
    for weight in model.get_layer("fading").trainable_weights:
        weight.assign(weight * 0.5 + 0.1)
    x = tensor(np.ones((5, 1, 2, 3, 4, 2), np.float32))
    seen = numpy(model(x)["h"])
    model.save(tmp_path / "model.keras")
    found, expected = keras.saving.load_model(tmp_path / "model.keras")(x), model(x)
    for name, value in expected.items():
        np.testing.assert_array_equal(numpy(found[name]), numpy(value))
        assert value.shape[1:] == model.output[name].shape[1:]
    assert not np.allclose(numpy(found["h"]), seen)


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
def test_to_complex_and_back(dtype):
    x = np.arange(12, dtype=dtype).reshape(2, 3, 2)
    z = layers.ToComplex()(tensor(x))
    np.testing.assert_array_equal(numpy(z), x[..., 0] + 1j * x[..., 1])
    assert numpy(z).dtype == ("complex128" if dtype == "float64" else "complex64")
    np.testing.assert_array_equal(numpy(keras.Sequential([layers.ToReal()])(z)), x)
    slope = gradient(lambda x: layers.ToReal()(layers.ToComplex()(x) * 1j)[..., 0], x)
    np.testing.assert_array_equal(slope, np.broadcast_to([0, -1], x.shape))


@pytest.mark.parametrize("part", [np.ones((3, 2, 2), np.float32), keras.Input((2, 2))])
def test_a_pair_of_parts_is_refused(part):
    for call in (
        layers.CDPFading(MIX, 2, 0.0),
        layers.Capacity(0.0),
        layers.ToComplex(),
        lambda pair: layers.MLDUnionBound("qpsk", 0.0)(h=pair),
        lambda pair: layers.MLDetection("qpsk", 0.0)(pair, part),
        lambda pair: layers.MLDetection("qpsk", 0.0)([part, pair]),
    ):
        with pytest.raises(ValueError, match=r"must be one tensor, got a tuple of 2.*ToComplex"):
            call((part, part))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: layers.CDPFading(MIX, 2, max_doppler_frequency=9), "needs a symbol_duration"),
        (lambda: layers.CDPFading(MIX, 2, gain_db=[0, 1]), "layout='sionna'.*num_tx=2"),
        (lambda: layers.CDPFading(MIX, 2, **PANELS), "num_rx_ant=2 conflicts with rx_array"),
        (lambda: layers.CDPFading(MIX, 2, 0, **GRID)(symbols(3, 4, 2)), "symbols, subcarriers"),
        (lambda: layers.CDPFading(MIX, 2, 0, num_tx_ant=3)(symbols(3, 2)), "num_tx_ant=3"),
        (
            lambda: layers.CDPFading(
                MIX, 2, spatial_corr_mat=np.eye(4), trainable_correlation=True
            ),
            "trainable_correlation.*matrices",
        ),
        (lambda: layers.ToComplex()(np.ones((2, 3))), r"last axis of 2.*\(2, 3\)"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_duration_in_microseconds_gets_a_warning():
    with pytest.warns(UserWarning, match="symbol_duration is in seconds.*35.7e-6"):
        layers.CDPFading(MIX, 2, subcarrier_spacing=3e4, symbol_duration=35.7)


def test_results_can_be_passed_to_a_compiled_function():
    channel = cdp.CDPChannel(MIX, max_doppler_frequency=100)
    layer = layers.CDPFading(MIX, 2, 0.0, **GRID, layout="sionna", trainable_correlation=True)
    for result in (
        channel(3, 14, 1e4)[0],
        channel.frequency_response(3, ofdm.ResourceGrid(14, 4, 3e4)),
        *layer(tensor(symbols(3, 1, 1, 2, 4))),
        layers.ToComplex()(keras.ops.reshape(tensor(np.ones((3, 4))), (3, 2, 2))),
    ):
        np.testing.assert_allclose(numpy(compiled(abs)(result)), abs(numpy(result)), rtol=1e-6)


def test_the_stored_model_of_format_2_opens():
    model = keras.saving.load_model(Path(__file__).parents[1] / "samples" / "model_v2.keras")
    fading, detect = model.get_layer("fading"), model.get_layer("detect")
    assert (fading.rx_array, fading.max_speed, detect.llr_clip) == (cdp.Panel(2, 1, CROSS), 30, 9)
    np.testing.assert_array_equal(fading.los_matrix, [[1], [1j], [-1], [1]])
    np.testing.assert_allclose(fading.profile.profiles[1].xpr, np.tan(0.25) ** -2, rtol=1e-6)
    assert int(numpy(fading.seed_generator.state.value)[1]) >= 3
    sent = np.float32([1, -1]) * np.ones((6, 3, 4, 1, 2), np.float32) / 2**0.5
    llrs = numpy(model(tensor(sent)))
    np.testing.assert_allclose(llrs, np.broadcast_to([-9, 9], llrs.shape))
