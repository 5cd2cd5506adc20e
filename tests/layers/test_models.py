"""The layers inside Keras models."""

import json
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import reference
from stack import numpy, tensor, tensorflow_only

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel import layers

SAMPLES = Path(__file__).parents[1] / "samples"
PROFILE = Profile([0, 1e-7], [3, 1], r_tx=[0.9, 0.5j], r_rx=0.8, k_factor=[1, 0])


def traffic(count, dtype=np.complex64):
    sent = np.random.default_rng(0).integers(4, size=(count, 2))
    bits = np.stack([sent >> 1, sent & 1], -1).astype(np.float32)
    return cdp.constellation("qpsk")[sent].astype(dtype), bits


def functional(dtype="complex64"):
    x, snr_db = keras.Input((2,), dtype=dtype), keras.Input(())
    fading = layers.CDPFading(PROFILE, 2, trainable_correlation=True, seed=1, name="fading")
    y, h = fading(x, snr_db=snr_db)
    outputs = {
        "llr": layers.MLDetection("qpsk", output="llr")(y, h, snr_db=snr_db),
        "capacity": layers.Capacity(10.0)(h),
        "errors": layers.MLDBitErrorRate(cdp.constellation("qpsk") * 1j, 10.0, seed=2)(h),
        "bound": layers.MLDUnionBound("qpsk", 10.0)(h),
        "h": h,
    }
    return keras.Model([x, snr_db], outputs)


class Link(keras.Model):
    def __init__(self):
        super().__init__()
        self.fading = layers.CDPFading(PROFILE, 2, 8.0, trainable_correlation=True, seed=1)
        self.detection = layers.MLDetection("qpsk", 8.0, output="llr")

    def call(self, x):
        return self.detection(*self.fading(x))


def compiled_link(jit_compile):
    model, loss = Link(), keras.losses.BinaryCrossentropy(from_logits=True)
    model.compile(
        keras.optimizers.Adam(0.1), loss, metrics=[layers.BitErrorRate()], jit_compile=jit_compile
    )
    return model


@pytest.mark.slow
@pytest.mark.parametrize("jit_compile", [False, True])
def test_training_through_the_channel_lowers_the_error_rate(jit_compile):
    model, (x, bits) = compiled_link(jit_compile), traffic(8192)
    rates = model.fit(x, bits, batch_size=512, epochs=3, verbose=0).history["ber"]
    final = model.evaluate(x, bits, batch_size=512, verbose=0, return_dict=True)["ber"]
    untrained = np.mean((numpy(Link()(x)) > 0) != bits)
    assert max(rates[-1], final) < 0.85 * untrained
    first, second = model.predict(np.tile(x[:512], (2, 1)), batch_size=512, verbose=0).reshape(
        2, -1
    )
    assert not (first == second).any()


@pytest.mark.parametrize(
    ("policy", "dtype", "tolerance"),
    [
        ("float32", "complex64", 1e-5),
        ("mixed_float16", "complex64", 1e-5),
        ("float32", "complex128", 1e-12),
    ],
)
def test_precision_follows_the_input_and_not_the_policy(policy, dtype, tolerance):
    keras.config.set_dtype_policy(policy)
    try:
        model = functional(dtype)
    finally:
        keras.config.set_dtype_policy("float32")
    out = keras.tree.map_structure(numpy, model([traffic(70, dtype)[0], np.full(70, 60.0)]))
    assert out["h"].dtype == dtype
    assert {out[key].dtype for key in ("llr", "capacity", "errors", "bound")} == {
        out["h"].real.dtype
    }
    assert all(model.output[key].shape == (None, *value.shape[1:]) for key, value in out.items())
    np.testing.assert_allclose(
        out["capacity"], reference.log_det_capacity(out["h"], 10), rtol=tolerance
    )
    assert np.isfinite(out["llr"]).all() and np.abs(out["llr"]).max() > 65504


@pytest.mark.slow
@tensorflow_only
def test_every_layer_predicts_under_xla():
    inputs, plain, fast = [traffic(40)[0], np.full(40, 10.0)], functional(), functional()
    fast.compile(jit_compile=True)
    expected, out = plain(inputs), fast.predict(inputs, batch_size=20, verbose=0)
    np.testing.assert_allclose(out["capacity"], reference.log_det_capacity(out["h"], 10), rtol=1e-5)
    np.testing.assert_allclose(
        out["bound"], numpy(layers.MLDUnionBound("qpsk", 10.0)(out["h"])), rtol=1e-4
    )
    assert out["errors"].shape == expected["errors"].shape


LOAD = """
import json, sys, keras, numpy as np, cdp_channel.layers
model = keras.saving.load_model(sys.argv[1])
out = model([np.ones((4, 2), "complex64"), np.full(4, 10.0)])
out = keras.tree.map_structure(keras.ops.convert_to_numpy, out)
print(json.dumps({key: np.abs(value).tolist() for key, value in out.items()}))
"""


@pytest.mark.slow
def test_a_model_loads_in_a_new_process(tmp_path):
    model = functional()
    model.get_layer("fading").correlation.assign(np.full((2, 2, 2), 0.3))
    model.save(tmp_path / "link.keras")
    run = subprocess.run(
        [sys.executable, "-c", LOAD, tmp_path / "link.keras"], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    inputs = [np.ones((4, 2), "complex64"), np.full(4, 10.0)]
    expected = keras.tree.map_structure(numpy, model(inputs))
    for key, values in json.loads(run.stdout.splitlines()[-1]).items():
        np.testing.assert_allclose(values, np.abs(expected[key]), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "first_point"), [("tensorflow", 0.70497 + 0.70754j), ("torch", 0.70907 + 0.70514j)]
)
def test_the_guides_first_model_from_either_backend_loads_and_trains_on(backend, first_point):
    model = keras.saving.load_model(SAMPLES / f"guide_{backend}.keras", compile=False)
    (mapper,) = (each for each in model.layers if isinstance(each, layers.Mapper))
    assert mapper.points[0] == pytest.approx(first_point, abs=1e-5)
    loss = keras.losses.BinaryCrossentropy(from_logits=True)
    model.compile("adam", loss, metrics=[layers.BitErrorRate()])
    bits = np.random.default_rng(0).integers(2, size=(1024, 2, 2))
    assert model.fit(bits, bits, batch_size=256, verbose=0).history["ber"][0] < 0.12
    assert abs(mapper.points[0] - first_point) > 1e-4


def test_the_stored_model_with_a_precoder_and_rare_fades_opens():
    model = keras.saving.load_model(SAMPLES / "model_v4_rare_fades.keras")
    w = np.arange(12.0).reshape(3, 2, 2) @ [1, 1j]
    np.testing.assert_allclose(model.get_layer("precode").matrix, w * 2**0.5 / np.linalg.norm(w))
    _, h, labels = model(np.ones((20_000, 2), np.complex64))
    powers = np.mean(np.abs(numpy(h)) ** 2, (1, 2))
    assert powers.mean() < 0.9 and np.mean(powers * numpy(labels["weight"])) == pytest.approx(
        1, 0.04
    )


def test_the_stored_model_of_format_1_opens():
    model = keras.saving.load_model(SAMPLES / "model_v1.keras")
    profile = model.get_layer("fading").profile
    np.testing.assert_allclose(profile.r_tx, np.sin(0.5) * (0.6 + 0.8j), rtol=1e-6)
    assert profile.replace(r_tx=PROFILE.r_tx, r_rx=0.8) == PROFILE
    out = model([tensor(traffic(5)[0]), tensor(np.full(5, 10, np.float32))])
    np.testing.assert_allclose(
        numpy(out["capacity"]), reference.log_det_capacity(numpy(out["h"]), 10), rtol=1e-5
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: layers.Capacity(3.0, water_filling=True, layout="sionna"),
        lambda: layers.MLDetection([1, 1j], 3.0, output="llr", method="maxlog"),
        lambda: layers.MLDBitErrorRate("16-QAM", 3.0, num_symbols=5, seed=4),
        lambda: layers.MLDUnionBound("bpsk", layout="matrix"),
        lambda: layers.CDPFading(PROFILE.replace(k_factor=np.inf), 3, subcarrier_spacing=15e3),
        lambda: layers.BitErrorRate(0.5),
    ],
)
def test_configurations_survive_json_and_a_newer_one_is_refused(make):
    layer = make()
    config = json.loads(json.dumps(layer.get_config(), allow_nan=False))
    assert type(layer).from_config(config).get_config() == layer.get_config()
    newer = config["format_version"] + 1
    with pytest.raises(ValueError, match=rf"version {newer}.*newer"):
        type(layer).from_config({**config, "format_version": newer})


REPLICAS = """
import tensorflow as tf
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
import keras, numpy as np, cdp_channel as cdp
from cdp_channel import layers
strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
flat = cdp.CorrelationDelayProfile([0], [1])

def draws():
    with strategy.scope():
        fading = layers.CDPFading(flat, 2, 10.0, seed=1)
        errors = layers.MLDBitErrorRate("bpsk", -10.0, seed=1)
    ones = tf.ones((50, 1, 1), tf.complex64)
    both = lambda: (fading(ones)[1], errors(ones))
    step = tf.function(lambda: strategy.experimental_local_results(strategy.run(both)))
    return [part.numpy().tobytes() for _ in range(2) for replica in step() for part in replica]

first = draws()
with strategy.scope():
    x = keras.Input((1,), dtype="complex64")
    y, h = layers.CDPFading(flat, 2, 40.0, trainable_correlation=True, seed=1)(x)
    model = keras.Model(x, layers.MLDetection("bpsk", 40.0, output="llr")(y, h))
    model.compile("sgd", "mean_absolute_error", metrics=[layers.BitErrorRate()])
history = model.fit(np.ones((64, 1), "complex64"), np.ones((64, 1, 1)), verbose=0).history
channel = cdp.CDPChannel(flat)
a = strategy.experimental_local_results(strategy.run(lambda: channel(1, 1, 1.0)[0]))
track = channel.continuous(1)
try:
    strategy.run(lambda: track(1, 1, 1.0))
except ValueError as error:
    print(len(np.unique(a)), error)
print(len(set(first)), first == draws(), history["ber"][0])
"""


@pytest.mark.slow
@tensorflow_only
def test_replicas_draw_differently_and_repeat_under_a_seed():
    run = subprocess.run([sys.executable, "-c", REPLICAS], capture_output=True, text=True)
    assert run.stdout.splitlines()[-1:] == ["8 True 1.0"], run.stderr
    assert "2 A track must have one caller, got 2 replicas" in run.stdout


def test_sequential_and_time_distributed_keep_the_imaginary_part():
    h = np.full((2, 3, 1, 1), 1j, np.complex64)
    np.testing.assert_allclose(numpy(keras.Sequential([layers.Capacity(0.0)])(h)), 1, rtol=1e-6)
    for layer in (layers.Capacity(0.0), layers.MLDUnionBound("bpsk", 0.0)):
        start = keras.Input((3, 1, 1), dtype="complex64")
        model = keras.Sequential([start, keras.layers.TimeDistributed(layer)])
        assert model.output_shape == (None, 3)
        np.testing.assert_allclose(model.predict(h, verbose=0), numpy(layer(h)), rtol=1e-6)
    x = np.full((4, 1), 1j, np.complex64)
    y, h = map(numpy, keras.Sequential([layers.CDPFading(PROFILE, 1, 150.0)])(x))
    np.testing.assert_allclose(y, 1j * h[..., 0], atol=1e-5)


@pytest.mark.parametrize(
    "layer", [lambda: layers.Capacity(0.0), lambda: layers.CDPFading(PROFILE, 1, 0.0)]
)
def test_a_real_input_that_would_lose_the_imaginary_part_is_refused(layer):
    with pytest.raises(ValueError, match=r"keras\.Input of float32.*dtype='complex64'"):
        layer()(keras.Input((1, 1)))
    with pytest.raises(ValueError, match=r"keras\.Input of float32"):
        keras.Sequential([keras.Input((1, 1)), layer()])


def test_a_model_that_makes_the_channel_real_is_told():
    model = keras.Sequential([keras.Input((1, 1)), keras.layers.Identity(), layers.Capacity(0.0)])
    with pytest.warns(UserWarning, match=r"h as float32.*complex64"):
        model(np.ones((2, 1, 1), np.float32))
