"""`CDPFading` on a channel of Sionna's kind, with a precoder, and with a given noise variance."""

import keras
import numpy as np
import pytest
from scipy import special, stats
from sionna.phy import config
from sionna.phy.channel.tr38901 import AntennaArray
from sionna.phy.ofdm import ResourceGrid
from stack import COMPILERS, ON_TENSORFLOW, compiled, gradient, numpy, tensor

import cdp_channel as cdp
from cdp_channel import layers

Profile = cdp.CorrelationDelayProfile
FLAT, GRID = Profile([0], [1]), ResourceGrid(3, 5, 30e3)
ON_GRID = {"subcarrier_spacing": 30e3, "symbol_duration": 1 / 30e3}
ARRAY = AntennaArray(1, 1, "dual", "cross", "38.901", 3.5e9)
CHANNELS = {
    "CDPChannel": lambda: cdp.CDPChannel(FLAT, num_rx_ant=2, num_tx_ant=2, gain_db=3, seed=1),
    "TDL": lambda: cdp.TDL("D", 1e-6, 3.5e9, max_speed=99, num_rx_ant=2, num_tx_ant=2),
    "CDL": lambda: cdp.CDL("C", 1e-6, 3.5e9, ARRAY, ARRAY, "uplink", min_speed=99, seed=1),
    "rare": lambda: CHANNELS["CDPChannel"]().with_rare_fades(GRID, 0.1),
}
W = np.array([[1, 1], [1j, -1], [-1, 1], [1, 1j]], np.complex64) / 2


def normal(*shape, seed=0):
    pairs = np.random.default_rng(seed).normal(0, 0.5**0.5, (*shape, 2))
    return np.complex64(pairs @ [1, 1j])


def noise_of(y, h, x):
    return numpy(y) - np.einsum("...rt,...t->...r", numpy(h), x)


@pytest.mark.slow
@pytest.mark.parametrize("kind", CHANNELS)
def test_the_layer_draws_what_its_channel_would_and_is_saved_with_it(kind, tmp_path):
    x, twin = normal(6, 3, 5, 2), CHANNELS[kind]()
    sent = keras.Input((3, 5, 2), dtype="complex64")
    fading = layers.CDPFading(CHANNELS[kind](), snr_db=100.0, return_labels=True, **ON_GRID)
    model = keras.Model(sent, fading(sent))
    for seed in range(2):
        config.seed = seed  # A TDL has none of its own.
        y, h, labels = model(x)
        config.seed = seed
        expected, own_labels = twin.frequency_response(6, GRID, return_labels=True)
        expected = numpy(expected)[:, 0, :, 0].transpose(0, 3, 4, 1, 2)
        np.testing.assert_allclose(numpy(h), expected, atol=1e-5)
        np.testing.assert_allclose(noise_of(y, h, x), 0, atol=1e-4)
        assert labels.keys() == own_labels.keys() == model.output[2].keys()
        for name, value in labels.items():
            np.testing.assert_allclose(numpy(value), numpy(own_labels[name]), rtol=1e-5)
            assert tuple(value.shape[1:]) == model.output[2][name].shape[1:]
        model.save(tmp_path / "model.keras")
        model = keras.saving.load_model(tmp_path / "model.keras")


def test_rare_fades_bring_their_grid():
    fading = layers.CDPFading(CHANNELS["rare"](), snr_db=10.0)
    assert tuple(fading(normal(6, 3, 5, 2))[1].shape) == (6, 3, 5, 2, 2)
    with pytest.raises(ValueError, match=r"3 time steps at 30000 Hz, got 4"):
        fading(normal(6, 4, 5, 2))


def test_two_layers_on_one_channel_still_share_it_after_loading(tmp_path):
    channel, sent = CHANNELS["CDPChannel"](), keras.Input((2,), dtype="complex64")
    drawn = [layers.CDPFading(channel, snr_db=0.0)(sent)[1] for _ in range(2)]
    keras.Model(sent, drawn).save(tmp_path / "model.keras")
    loaded = [keras.saving.load_model(tmp_path / "model.keras") for _ in range(2)]
    models = [*loaded, keras.models.clone_model(loaded[0])]
    draws = np.array([[numpy(h) for h in model(normal(4, 2))] for model in models])
    assert not np.isin(draws[0, 0], draws[0, 1]).any()
    np.testing.assert_array_equal(draws, draws[[0, 0, 0]])


def test_loaded_weights_go_on_after_the_draws_of_a_seeded_channel(tmp_path):
    def built():
        sent = keras.Input((2,), dtype="complex64")
        return keras.Model(sent, layers.CDPFading(CHANNELS["CDPChannel"](), snr_db=0.0)(sent)[0])

    first, second, x = built(), built(), normal(4, 2)
    first(x)
    first.save_weights(tmp_path / "model.weights.h5")
    second.load_weights(tmp_path / "model.weights.h5")
    np.testing.assert_array_equal(numpy(first(x)), numpy(second(x)))


def test_several_users_on_sionnas_axes():
    channel = cdp.CDPChannel(FLAT, num_rx_ant=3, num_tx_ant=4, num_tx=2, seed=1)
    fading, x = layers.CDPFading(channel, layout="sionna", **ON_GRID), normal(500, 2, 2, 3, 5)
    y, h = map(numpy, fading(x, snr_db=10.0, precoder=W))
    whole = numpy(
        channel.from_config({**channel.get_config(), "calls": 0}).frequency_response(500, GRID)
    )
    np.testing.assert_allclose(h, np.einsum("bqruatf,as->bqrustf", whole, W), atol=1e-5)
    noise = y - np.einsum("bqrustf,bustf->bqrtf", h, x)
    assert np.var(noise) == pytest.approx(4 / 10, rel=4 / np.sqrt(noise.size))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"num_rx_ant": 3}, "num_rx_ant belongs to the channel"),
        ({"max_doppler_frequency": 5}, "max_doppler_frequency belongs to the channel"),
        ({"seed": 1}, "seed belongs to the channel"),
        ({"trainable_correlation": True}, "needs a profile"),
    ],
)
def test_what_belongs_to_the_channel_is_refused_beside_it(options, words):
    with pytest.raises(ValueError, match=words):
        layers.CDPFading(CHANNELS["CDPChannel"](), **options)


def test_a_track_and_too_few_streams_are_refused():
    channel = CHANNELS["CDPChannel"]()
    with pytest.raises(ValueError, match="Call a track"):
        layers.CDPFading(channel.continuous(4))
    with pytest.raises(ValueError, match=r"num_tx_ant=2, got 1 .* pass precoder="):
        layers.CDPFading(channel, 2, 10.0)(normal(4, 1))
    with pytest.raises(ValueError, match="needs a symbol_duration"):
        layers.CDPFading(CHANNELS["TDL"]())


def fading_of(source, **options):
    if source == "profile":
        return layers.CDPFading(FLAT, 2, seed=1, **options)
    return layers.CDPFading(cdp.CDPChannel(FLAT, num_rx_ant=2, num_tx_ant=4, seed=1), **options)


SOURCES = pytest.mark.parametrize("source", ["profile", "channel"])


@SOURCES
@pytest.mark.parametrize("w", [W, W[None], normal(7, 4, 2)], ids=["matrix", "one", "each"])
def test_h_is_the_channel_times_the_precoder(source, w):
    x = normal(7, 3, 2)
    y, h = fading_of(source)(x, precoder=w, no=0.0)
    whole = numpy(fading_of(source)(normal(7, 3, 4), no=0.0)[1])
    np.testing.assert_allclose(numpy(h), whole @ w.reshape(-1, 1, 4, 2), atol=1e-5)
    np.testing.assert_allclose(noise_of(y, h, x), 0, atol=1e-5)


@pytest.mark.slow
@SOURCES
def test_a_precoded_link_has_the_error_rate_of_sweep_and_true_llrs(source):
    bits = np.random.default_rng(0).integers(2, size=(100_000, 2, 2))
    y, h = fading_of(source, snr_db=10.0)(layers.Mapper("qpsk")(bits), precoder=W)
    llrs = numpy(layers.MLDetection("qpsk", 10.0, output="llr")(y, h))
    decided = numpy(layers.MLDetection("qpsk", output="bit")(y, h))
    swept = cdp.sweep(FLAT, 10.0, num_rx_ant=2, precoder=W, relative_error=0.02)
    assert np.mean(decided != bits) == pytest.approx(swept["ber"].item(), rel=0.06)
    assert np.mean((llrs > 0) != bits) == pytest.approx(special.expit(-abs(llrs)).mean(), rel=0.05)


@pytest.mark.slow
@SOURCES
@pytest.mark.parametrize("mode", [None, *COMPILERS])
def test_the_gradient_of_the_precoder(source, mode):
    """The received energy is a quadratic form in `w`, whose gradient is `2 Hᴴ y xᴴ`."""
    x, w, fading, drawn = normal(5, 4), normal(4, 4, seed=1), fading_of(source), []
    to_complex, to_real = layers.ToComplex(), layers.ToReal()

    def send(pairs):
        y, h = fading(tensor(x), precoder=to_complex(pairs), no=0.0)
        return to_real(y) ** 2, h

    def received(pairs):
        energies, h = (send if mode is None else compiled(send, mode, whole=False))(pairs)
        drawn.append(numpy(h) @ np.linalg.inv(w))
        return energies

    found = gradient(received, np.stack([w.real, w.imag], -1)) @ [1, 1j]
    (h,) = drawn
    expected = 2 * np.einsum("bra,brc,cs,bs,bk->ak", h.conj(), h, w, x, x.conj())
    np.testing.assert_allclose(found, expected, atol=1e-5 * abs(expected).max())


@SOURCES
def test_no_is_the_variance_of_each_example(source):
    x, no = normal(3, 20_000, 4), np.float32([0.01, 1, 5])
    y, h = fading_of(source, snr_db=50.0)(x, no=no)
    np.testing.assert_allclose(noise_of(y, h, x).var((1, 2)), no, rtol=4 / 200)


def test_the_llrs_of_a_given_no():
    y, h, no = normal(3, 6, 2), normal(3, 6, 2, 2, seed=1), np.float32([0.1, 1, 5])
    llrs = layers.MLDetection("qpsk", 50.0, output="llr")(y, h, no=no)
    expected = cdp.ml_detect(y, h, "qpsk", no=no[:, None], output="llr")
    np.testing.assert_allclose(numpy(llrs), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"no": -1.0}, "no must be a linear variance and not negative"),
        ({"no": 1.0, "snr_db": 3.0}, "snr_db or no in a call, got both"),
        ({"no": np.ones(3)}, "no must be one number or fit"),
        ({"no": 1.0, "precoder": W.T}, r"precoder must have the shape .* got \(2, 4\)"),
        ({"no": 1.0, "precoder": normal(3, 4, 2)}, "precoder must have the shape"),
        ({"no": 1.0, "precoder": W[:3]}, "x and precoder must fit"),
    ],
)
def test_bad_calls(options, words):
    with pytest.raises(ValueError, match=words):
        fading_of("channel")(normal(4, 2), **{"precoder": W, **options})


def test_llrs_need_some_noise():
    with pytest.raises(ValueError, match="no must be"):
        layers.MLDetection("qpsk", output="llr")(normal(3, 2), normal(3, 2, 2), no=0.0)


def beamformed(channel):
    bits, snr_db = keras.Input((1, 1)), keras.Input(())
    x = layers.Mapper("bpsk")(bits)
    w = layers.Precoder(channel.num_tx_ant, name="precoder")(x)
    y, h = layers.CDPFading(channel)(x, snr_db=snr_db, precoder=w)
    return keras.Model(
        [bits, snr_db], layers.MLDetection("bpsk", output="llr")(y, h, snr_db=snr_db)
    )


@pytest.mark.slow
def test_a_model_trains_on_rare_fades_and_is_then_steered(tmp_path):
    """The best beam has the gain 1.9, and BPSK on one such fade has a closed form."""
    keras.utils.set_random_seed(0)
    config.seed = 0
    channel = cdp.CDPChannel(Profile([0], [1], r_tx=0.9j), num_tx_ant=2)
    model = beamformed(channel.with_rare_fades(ResourceGrid(1, 1, 15e3), 1e-2))
    loss = keras.losses.BinaryCrossentropy(from_logits=True)
    model.compile(keras.optimizers.Adam(0.05), loss, jit_compile=ON_TENSORFLOW)
    bits = np.random.default_rng(0).integers(2, size=(2**16, 1, 1))
    model.fit([bits, np.full(len(bits), 5.0)], bits, batch_size=1024, verbose=0)
    model.save(tmp_path / "model.keras")
    w = model.get_layer("precoder").matrix
    gain = (w.conj().T @ numpy(channel.cov_mat_space("tx")) @ w).real.item()
    assert gain > 1.85

    def make_link(channel):
        model = beamformed(channel)
        model.load_weights(tmp_path / "model.keras")

        def link(batch_size, snr_db):
            sent = config.np_rng.integers(2, size=(batch_size, 1, 1)).astype(np.float32)
            llrs = model([sent, np.full(batch_size, float(snr_db), np.float32)])
            # The LLR of BPSK has a mean of four times the SNR, so this is an outage at 30 dB.
            return np.zeros((batch_size, 1)), 1 * (abs(numpy(llrs)[:, 0]) < 4000)

        return link

    result = cdp.sweep_link(make_link, channel, 75.0, relative_error=0.2)
    assert result["method"].item() == "steering" and result["converged"].item()
    assert result["bler"].item() == pytest.approx(stats.expon.cdf(10**-4.5 / gain), rel=0.25)


@pytest.mark.parametrize(("layout", "shape"), [(None, (7, 3)), ("sionna", (1, 3, 4, 5))])
def test_a_precoder_has_the_power_of_its_streams_and_is_saved(layout, shape, tmp_path):
    sent, precoder = keras.Input(shape, dtype="complex64"), layers.Precoder(6, layout=layout)
    model = keras.Model(sent, precoder(sent))
    precoder.set_weights([5 * x for x in precoder.get_weights()])
    model.save(tmp_path / "model.keras")
    w = numpy(keras.saving.load_model(tmp_path / "model.keras")(normal(2, *shape)))
    assert w.shape == model.output_shape == (1, 6, 3)
    assert np.sum(abs(w) ** 2) == pytest.approx(3)
    np.testing.assert_allclose(w[0], precoder.matrix, atol=1e-6)


def test_a_precoder_keeps_its_number_of_streams():
    precoder = layers.Precoder(4)
    precoder(normal(1, 2))
    with pytest.raises(ValueError, match=r"with 2 streams, got \(1, 3\)"):
        precoder(normal(1, 3))
    with pytest.raises(ValueError, match="num_tx_ant"):
        layers.Precoder(0)
