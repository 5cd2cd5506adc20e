"""Train a transmitter through the channel, save it, and score it in a new process."""

import subprocess
import sys
from pathlib import Path

import common
import keras
import numpy as np

import cdp_channel as cdp
from cdp_channel import layers

STREAMS, SNR_DB = 2, 10.0
PROFILE = cdp.CorrelationDelayProfile.standard("EPA", r_tx=0.95, r_rx=0.3)


@keras.saving.register_keras_serializable("examples")
class Mixer(keras.layers.Layer):
    """`H W` for a learned `W` that has the total power of the identity."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.parts = self.add_weight(shape=(2, STREAMS, STREAMS), initializer="random_normal")

    def call(self, h):
        parts = self.parts * keras.ops.rsqrt(keras.ops.sum(self.parts**2) / STREAMS)
        return h @ common.complex_tensor(parts[0], parts[1])

    def compute_output_spec(self, h):
        return keras.KerasTensor(h.shape, h.dtype)


def train(path, epochs):
    keras.utils.set_random_seed(1)
    x = keras.Input((STREAMS,), dtype="complex64")
    _, h = layers.CDPFading(PROFILE, 2, SNR_DB, name="fading")(x)
    model = keras.Model(x, layers.MLDUnionBound("qpsk", SNR_DB)(Mixer(name="mixer")(h)))
    model.compile(keras.optimizers.Adam(0.01), "mean_absolute_error")
    symbols = np.ones((32 * 256, STREAMS), np.complex64)
    model.fit(symbols, np.zeros(len(symbols)), batch_size=256, epochs=epochs, verbose=2)
    model.save(path)


def score(path, draws, plot):
    model = keras.saving.load_model(path)
    _, plain = model.get_layer("fading")(np.ones((draws, STREAMS), np.complex64))
    snrs = np.arange(0.0, 21, 4)
    figure, (left, right) = common.new_figure(2)
    for name, h in (("no precoder", plain), ("trained", model.get_layer("mixer")(plain))):
        rates, errors = (
            [common.to_numpy(layer(h, snr_db=snr)).mean() for snr in snrs]
            for layer in (layers.Capacity(), layers.MLDBitErrorRate("qpsk", seed=1))
        )
        print(
            f"{name:12} at {snrs[3]:g} dB: {rates[3]:.2f} bit/s/Hz, bit error rate {errors[3]:.2e}"
        )
        left.plot(snrs, rates, "o-", label=name)
        right.semilogy(snrs, errors, "o-")
    left.set(xlabel=common.SNR_LABEL, ylabel="Ergodic capacity (bit/s/Hz)")
    right.set(xlabel=common.SNR_LABEL, ylabel="QPSK bit error rate of MLD")
    left.legend()
    common.save(figure, plot)


def main():
    parser = common.parser(__file__, __doc__)
    parser.add_argument("--score", metavar="MODEL", help="score a saved model and do not train")
    options = parser.parse_args()
    if options.score:
        score(options.score, 5000 if options.short else 200_000, options.plot)
        return
    path = Path(options.plot).with_suffix(".keras")
    train(path, 2 if options.short else 15)
    subprocess.run([sys.executable, *sys.argv, "--score", str(path)], check=True)


if __name__ == "__main__":
    main()
