"""What a whole training run needs: learned points, variables, the mean bound and callbacks."""

from concurrent.futures import ThreadPoolExecutor

import keras
import numpy as np
import pytest
import reference
from scipy.optimize import minimize
from sionna.phy import channel as sionna_channel
from sionna.phy import mapping
from stack import COMPILERS, compiled, gradient, numpy, tensor, tensorflow_only

import cdp_channel as cdp
from cdp_channel import layers

# Keras's own, as it saves a PyTorch tensor. `pytest.warns` repeats it from here.
pytestmark = pytest.mark.filterwarnings("ignore:__array__ implementation")

FLAT = cdp.CorrelationDelayProfile([0], [1])
TAPS = cdp.CorrelationDelayProfile([0, 1e-7], [2, 1], [0.9, 0.3j], 0.5, [3, 0])
RNG = np.random.default_rng(0)
BITS = RNG.integers(2, size=(512, 2, 2)).astype("float32")
H = reference.gaussian(RNG, 5, 2, 2)
MOVED = cdp.constellation("qpsk") + 0.2 * reference.gaussian(RNG, 4)
CROSS_ENTROPY = keras.losses.BinaryCrossentropy(from_logits=True)


@pytest.mark.parametrize("bits", [2, 4, 12])
def test_the_mapper_has_sionnas_labels(bits):
    sent = RNG.integers(2, size=(50, 3 * bits)).astype("float32")
    mapper, expected = (
        layers.Mapper(f"qam{2**bits}"),
        numpy(mapping.Mapper("qam", bits)(tensor(sent))),
    )
    np.testing.assert_allclose(numpy(mapper(sent)), expected, atol=1e-6)
    np.testing.assert_allclose(numpy(mapper(sent.reshape(50, 3, bits) > 0)), expected, atol=1e-6)


def test_the_mapper_marks_what_is_no_bit():
    symbols = numpy(layers.Mapper()(np.array([[0, 1], [0.5, 0], [2, 0], [np.nan, 0]])))
    assert np.isnan(symbols).tolist() == [False, True, True, True]
    with pytest.raises(ValueError, match="last axis of 2"):
        layers.Mapper()(np.zeros((4, 3)))


@pytest.mark.slow
def test_learned_points_keep_their_energy_and_their_tie_through_saving(tmp_path):
    bits = keras.Input((2, 2))
    x, points = layers.Mapper("qpsk", trainable_points=True, return_points=True, name="m")(bits)
    y, h = layers.CDPFading(FLAT, 4, 40.0)(x)
    model = keras.Model(bits, layers.MLDetection("qpsk", 5.0, output="llr")(y, h, points=points))
    model.compile(keras.optimizers.Adam(0.05), CROSS_ENTROPY)
    model.fit(BITS, BITS, batch_size=128, verbose=0)
    learned = model.get_layer("m").points
    assert np.abs(learned - cdp.constellation("qpsk")).max() > 0.01
    assert np.mean(np.abs(learned) ** 2) == pytest.approx(1)
    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    np.testing.assert_array_equal(loaded.get_layer("m").points, learned)
    loaded.get_layer("m").unscaled_points.assign([[0, 3], [3, 0], [-3, 0], [0, -3]])
    np.testing.assert_array_equal(numpy(loaded(BITS)) > 0, BITS)


MAKERS = {
    "bound": lambda modulation: layers.MLDUnionBound(modulation, 12.0),
    "mean bound": lambda modulation: layers.MLDMeanUnionBound(TAPS, 2, modulation, 30.0, log=True),
    "error rate": lambda modulation: layers.MLDBitErrorRate(
        modulation, 3.0, num_symbols=99, seed=1
    ),
}


@pytest.mark.parametrize("name", MAKERS)
def test_points_in_the_call_replace_the_layers_own(name):
    found = MAKERS[name]("qpsk")(tensor(H), points=tensor(MOVED))
    np.testing.assert_allclose(numpy(found), numpy(MAKERS[name](MOVED)(tensor(H))), rtol=1e-9)
    with pytest.raises(ValueError, match=r"points must have the shape \(16,\)"):
        MAKERS[name]("qam16")(tensor(H), points=tensor(MOVED))


@pytest.mark.parametrize("name", ["bound", "mean bound"])
def test_the_gradient_of_the_points_matches_finite_differences(name):
    def bound(points):
        return MAKERS[name]("qpsk")(tensor(H), points=points)

    expected = reference.finite_differences(lambda points: numpy(bound(tensor(points))), MOVED)
    np.testing.assert_allclose(gradient(bound, MOVED), expected, rtol=1e-5)


def test_gradients_are_the_same_in_blocks():
    h = reference.gaussian(RNG, 24, 3, 3)
    layer = layers.MLDUnionBound("qam16", 20.0)
    each = [gradient(layer, h[i : i + 1])[0] for i in (0, 23)]
    np.testing.assert_allclose(gradient(layer, h)[[0, 23]], each, rtol=1e-9)


@pytest.mark.slow
@tensorflow_only
@pytest.mark.parametrize("mode", COMPILERS)
def test_blocks_have_their_gradient_in_a_compiled_function(mode):
    import tensorflow as tf

    layer, points = (
        layers.MLDMeanUnionBound(TAPS, 2, "qam16", 30.0, log=True),
        cdp.constellation("qam16"),
    )

    def gradients(w, points):
        with tf.GradientTape() as tape:
            tape.watch([w, points])
            total = tf.reduce_sum(layer(w, points=points))
        return tape.gradient(total, [w, points])

    inputs = tensor(H[:1]), tensor(points)
    for found, expected in zip(compiled(gradients, mode)(*inputs), gradients(*inputs), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_mean_bound_is_the_function_and_the_mean_of_the_bound_over_draws():
    w, channel = H[0] / np.sqrt(2), cdp.CDPChannel(TAPS, num_rx_ant=2, num_tx_ant=2, gain_db=2)
    layer = layers.MLDMeanUnionBound(channel, snr_db=5.0)
    copy = layers.MLDMeanUnionBound.from_config(layer.get_config())
    expected = cdp.mean_union_bound(channel, "qpsk", 5.0, precoder=w)
    assert numpy(layer(tensor(w))) == numpy(copy(tensor(w))) == pytest.approx(expected)
    h = numpy(channel(20_000, 1, 1.0)[0]).sum((1, 3, 5, 6)) @ w
    reference.assert_mean(numpy(layers.MLDUnionBound("qpsk", 5.0)(tensor(h))), expected)


class Precoder(keras.layers.Layer):
    def __init__(self, seed):
        super().__init__()
        with keras.device("cpu"):  # A GPU draws other numbers from that seed.
            start = numpy(keras.initializers.RandomNormal(0, 1, seed)((1, 2, 2, 2)))
        self.parts = self.add_weight(shape=start.shape, initializer="zeros")
        self.parts.assign(start)
        self.to_complex = layers.ToComplex()

    def call(self, _):
        return self.to_complex(self.parts * keras.ops.rsqrt(keras.ops.sum(self.parts**2) / 2))


@pytest.mark.slow
def test_training_reaches_the_optimum_that_scipy_finds():
    """There is also a local minimum, 2.2 times as high, which large first steps escape."""
    profile = FLAT.replace(r_tx=0.95)

    def log_bound(parts):
        w = (parts.reshape(2, 2, 2) @ [1, 1j]) * np.sqrt(2) / np.linalg.norm(parts)
        return np.log(cdp.mean_union_bound(profile, "qpsk", 40.0, 2, precoder=w))

    starts = np.random.default_rng(0).normal(size=(12, 8))
    minima = np.array([minimize(log_bound, start).fun for start in starts])
    reached = []
    for seed in range(3):
        precoder, x = Precoder(seed), keras.Input(())
        bound = layers.MLDMeanUnionBound(profile, 2, "qpsk", 40.0, log=True)
        model = keras.Model(x, bound(precoder(x)))
        schedule = keras.optimizers.schedules.CosineDecay(0.3, 400)
        model.compile(keras.optimizers.Adam(schedule), lambda _, log: log)
        model.fit(np.zeros(400), np.zeros(400), batch_size=1, verbose=0)
        reached.append(log_bound(numpy(precoder.parts.value).astype(float)))
    assert np.exp(max(reached) - minima.min()) < 1.02


def link(snr_db, points="qpsk", fading_snr_db=15.0):
    bits = keras.Input((2, 2))
    y, h = layers.CDPFading(FLAT, 2, fading_snr_db, seed=3)(layers.Mapper()(bits))
    model = keras.Model(bits, layers.MLDetection(points, snr_db, output="llr", name="d")(y, h))
    model.compile(keras.optimizers.Adam(0.1), CROSS_ENTROPY, metrics=[layers.BitErrorRate()])
    return model


@pytest.mark.slow
def test_a_variable_snr_is_trained_by_fit_and_saved(tmp_path):
    snr_db = keras.Variable(0.0)
    model = link(snr_db)
    model.fit(BITS, BITS, batch_size=64, verbose=0)
    assert numpy(snr_db.value) > 0.5
    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    assert loaded.get_layer("d").snr_db == numpy(snr_db.value)
    loaded.fit(BITS, BITS, batch_size=64, verbose=0)
    assert loaded.get_layer("d").snr_db > numpy(snr_db.value)
    link(0.0).save_weights(tmp_path / "plain.weights.h5")  # As release 0.3 saved such a model.
    with pytest.warns(UserWarning, match="Skipping variable loading for optimizer"):
        model.load_weights(tmp_path / "plain.weights.h5")


@pytest.mark.slow
def test_variable_points_are_trained_by_fit():
    start = np.stack([MOVED.real, MOVED.imag], 1)
    pairs = keras.Variable(start, dtype="float32")
    model = link(5.0, pairs, 5.0)
    model.optimizer.learning_rate = 0.02
    model.fit(BITS, BITS, batch_size=512, epochs=25, verbose=0)
    distances = (
        np.abs(x @ [1, 1j] - cdp.constellation("qpsk")).mean() for x in (numpy(pairs.value), start)
    )
    assert next(distances) < next(distances) / 2


def test_a_variable_that_two_layers_share_is_one_in_each_loaded_model(tmp_path):
    shared = keras.Variable(9.0)
    link(shared, fading_snr_db=shared).save(tmp_path / "m.keras")
    first, second = (keras.saving.load_model(tmp_path / "m.keras", compile=False) for _ in "12")
    (loaded,) = first.trainable_weights
    loaded.assign(3.0)
    for model, snr_db in ((first, 3), (second, 9)):
        assert [x.snr_db for x in model.layers if hasattr(x, "snr_db")] == [snr_db] * 2


def test_variable_points_are_saved_unless_they_are_another_layers_weight(tmp_path):
    link(9.0, keras.Variable(MOVED, dtype="complex64")).save(tmp_path / "m.keras")
    (loaded,) = keras.saving.load_model(tmp_path / "m.keras", compile=False).trainable_weights
    np.testing.assert_allclose(numpy(loaded.value), MOVED, rtol=1e-6)
    mapper = layers.Mapper("qpsk", trainable_points=True)
    with pytest.raises(ValueError, match=r"weight of another layer.*return_points=True"):
        link(9.0, mapper.unscaled_points).save(tmp_path / "other.keras")


@pytest.mark.parametrize(
    "make",
    [
        lambda v: layers.CDPFading(FLAT, 2, gain_db=v),
        lambda v: cdp.CDPChannel(FLAT, max_doppler_frequency=v),
        lambda v: FLAT.replace(r_tx=v),
        lambda v: cdp.TDL("A", 1e-7, 3.5e9, min_speed=v),
    ],
)
def test_a_variable_that_would_be_frozen_is_refused(make):
    with pytest.raises(ValueError, match="must be a fixed value, as it is read once"):
        make(keras.Variable(0.5))


class SionnaLink(keras.layers.Layer):
    def __init__(self):
        super().__init__()
        self.channel, self.noise = cdp.CDPChannel(FLAT, seed=5), sionna_channel.AWGN()

    def call(self, x):
        return x * abs(self.noise(self.channel(1, 1, 1.0)[0], no=1.0))[0, 0, 0, 0, 0, 0, 0]

    def compute_output_spec(self, x):
        return keras.KerasTensor(x.shape, x.dtype)


@pytest.mark.slow
def test_every_validation_pass_draws_the_same_and_training_does_not_notice():
    from sionna.phy import config

    def history(**options):
        config.seed, inner = 4, link(15.0, fading_snr_db=3.0)
        model = keras.Model(
            inner.input, keras.layers.Dense(2, None, False, "identity")(SionnaLink()(inner.output))
        )
        model.compile(keras.optimizers.SGD(0.0), CROSS_ENTROPY)
        return model.fit(
            BITS, BITS, batch_size=256, epochs=3, shuffle=False, verbose=0, **options
        ).history

    validated = history(validation_data=(BITS, BITS), callbacks=[layers.RepeatableValidation(1)])
    assert len(set(validated["val_loss"])) == 1 and len(set(validated["loss"])) == 3
    assert validated["loss"] == history()["loss"]


def test_validation_repeats_the_global_generator_of_keras():
    class Noise(keras.layers.Layer):
        def call(self, x):
            return x + keras.random.normal(keras.ops.shape(x))

    model, x = keras.Sequential([keras.Input((1,)), Noise()]), np.zeros((64, 1), "float32")
    model.compile(loss="mse")
    options = {"callbacks": [layers.RepeatableValidation(1)], "verbose": 0}
    assert model.evaluate(x, x, **options) == model.evaluate(x, x, **options)


@pytest.mark.parametrize("seed", [None, 3])
def test_a_pipeline_that_draws_during_validation_goes_on_with_its_own_draws(seed):
    from sionna.phy import config

    def training_draws(callback):
        config.seed, channel = 4, cdp.CDPChannel(FLAT, seed=seed)

        def draw():
            return complex(numpy(channel(1, 1, 1.0)[0]).item()), config.np_rng.random()

        callback.set_model(keras.Sequential([keras.Input((1,)), keras.layers.Identity()]))
        draws = [draw()]
        with ThreadPoolExecutor(1) as pipeline:
            for _ in range(2):
                callback.on_test_begin()
                if isinstance(callback, layers.RepeatableValidation):
                    draw()
                draws.append(pipeline.submit(draw).result())
                callback.on_test_end()
        return [*draws, draw()]

    expected = training_draws(keras.callbacks.Callback())
    assert training_draws(layers.RepeatableValidation(1)) == expected and len(set(expected)) == 4


def test_the_metric_tells_probabilities_from_llrs():
    metric = layers.BitErrorRate()
    metric.update_state([0, 1, 0, 1], [0.01, 0.99, 0.4, 0.45])
    assert float(metric.result()) == 0.25
    metric.update_state([0, 1, 0, 1], [-3.0, 0.2, -0.1, 5.0])  # So all were LLRs.
    assert float(metric.result()) == 2 / 8
    metric.reset_state()
    metric.update_state([0, 1], [0.01, 0.99])
    assert float(metric.result()) == 0
    old = layers.BitErrorRate.from_config({"threshold": 0.0, "format_version": 1})
    old.update_state([0, 1], [0.01, 0.99])
    assert float(old.result()) == 0.5


@pytest.mark.slow
def test_callbacks_know_that_a_lower_bit_error_rate_is_better(tmp_path):
    best = keras.callbacks.ModelCheckpoint(tmp_path / "m.keras", "val_ber", save_best_only=True)
    callbacks = [
        keras.callbacks.EarlyStopping("val_ber", patience=9),
        keras.callbacks.ReduceLROnPlateau("val_ber"),
        best,
    ]
    model = link(keras.Variable(5.0), fading_snr_db=0.0)
    log = model.fit(
        BITS, BITS, epochs=3, validation_split=0.5, callbacks=callbacks, verbose=0
    ).history
    assert best.best == min(log["val_ber"])


@pytest.mark.parametrize("shapes", [((4,), (4, 1)), ((4, 1), (4,))])
def test_the_metric_takes_a_last_axis_of_one_on_either_side(shapes):
    metric = layers.BitErrorRate()
    metric.update_state(np.reshape([0, 1, 1, 0], shapes[0]), np.reshape([-2, 3, -1, -4], shapes[1]))
    assert float(metric.result()) == 0.25


def test_a_weight_of_a_subclass_is_real():
    assert layers.Capacity(10.0).add_weight(shape=(), initializer="ones").dtype == "float32"
