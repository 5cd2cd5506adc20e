"""Learn a precoder and a constellation for a rate of 1e-7, and score them in a new process."""

import subprocess
import sys
from pathlib import Path

import common
import keras
import numpy as np

import cdp_channel as cdp
from cdp_channel import layers

RX_ANTENNAS, TX_ANTENNAS, STREAMS, BITS, TARGET = 3, 4, 2, 4, 1e-7
SNR_DB = 38.0  # About where the trained link reaches the target.
PROFILE = cdp.CorrelationDelayProfile.standard("EPA", r_tx=cdp.decay(0.99j, 0.9j), r_rx=0.5)


def strongest_beams():
    """The usual choice: a stream along each of the strongest eigenvectors of `E[Hᴴ H]`."""
    a, _ = cdp.sample_cir(PROFILE, 20_000, num_tx_ant=TX_ANTENNAS, seed=0)
    rows = a.sum(5).reshape(-1, TX_ANTENNAS)
    return np.linalg.eigh(rows.conj().T @ rows)[1][:, ::-1][:, :STREAMS]


def train(path, epochs, steps):
    keras.utils.set_random_seed(1)
    bits = keras.Input((STREAMS, BITS))
    x, points = layers.Mapper("qam16", trainable_points=True, return_points=True, name="map")(bits)
    bound = layers.MLDMeanUnionBound(PROFILE, RX_ANTENNAS, "qam16", SNR_DB, log=True)
    model = keras.Model(bits, bound(layers.Precoder(TX_ANTENNAS, name="precode")(x), points=points))
    model.compile(keras.optimizers.Adam(0.01), lambda _, log_bound: log_bound)
    callbacks = [
        keras.callbacks.ReduceLROnPlateau("loss", factor=0.3, patience=0, min_delta=0.01),
        keras.callbacks.EarlyStopping("loss", min_delta=0.002, patience=2),
    ]
    # The bound averages over all bits and fades by itself, so one dummy example makes a step.
    dummies = np.zeros((steps, STREAMS, BITS)), np.zeros(steps)
    model.fit(*dummies, batch_size=1, epochs=epochs, callbacks=callbacks, verbose=2)
    keras.Model(model.input, model.output).save(path)


def score(path, relative_error, plot):
    model = keras.saving.load_model(path)
    precoder = model.get_layer("precode").matrix
    points = model.get_layer("map").points
    links = {"eigenbeams, 16-QAM": (strongest_beams(), "qam16"), "learned": (precoder, points)}
    (figure, (left, right)), needed = common.new_figure(2), []
    for name, (w, modulation) in links.items():
        link = {"num_rx_ant": RX_ANTENNAS, "precoder": w, "modulation": modulation}
        result = cdp.sweep({name: PROFILE}, range(28, 53, 4), **link, relative_error=relative_error)
        needed.append(result.snr_at(TARGET)[0])
        print(f"{name:20} reaches {TARGET:g} at {needed[-1]:.1f} dB")
        cdp.plots.error_rate(result, left).set_title("")
    print(f"Training has gained {needed[0] - needed[1]:.1f} dB.")
    right.plot(points.real, points.imag, "o")
    right.set(xlabel="In phase", ylabel="Quadrature", title="Learned points", aspect="equal")
    common.save(figure, plot)


def main():
    parser = common.parser(__file__, __doc__)
    parser.add_argument("--score", metavar="MODEL", help="only score this saved model")
    options = parser.parse_args()
    if options.score:
        score(options.score, 0.5 if options.short else 0.1, options.plot)
        return
    path = Path(options.plot).with_suffix(".keras")
    train(path, *((1, 2) if options.short else (12, 25)))
    command = [sys.executable, __file__, "--score", path, "--plot", options.plot]
    subprocess.run([*command, *["--short"] * options.short], check=True)


if __name__ == "__main__":
    main()
