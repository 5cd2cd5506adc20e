"""model.fit learns a precoder for a correlated channel, and SciPy checks it against the optimum."""

import common
import keras
import numpy as np
from scipy.optimize import minimize

import cdp_channel as cdp
from cdp_channel import layers

ANTENNAS, SNR_DB, R_TX, R_RX = 4, 5.0, 0.85 * np.exp(0.6j), 0.3
PROFILE = cdp.CorrelationDelayProfile([0.0], [1.0], R_TX, R_RX)


def draw(count, seed):
    a, _ = cdp.sample_cir(PROFILE, count, num_rx_ant=ANTENNAS, num_tx_ant=ANTENNAS, seed=seed)
    return a.reshape(count, ANTENNAS, ANTENNAS).astype(complex)


def capacity(h):
    """With NumPy's determinant, so that the check does not lean on the layer."""
    gram = h.conj().swapaxes(1, 2) @ h
    return np.linalg.slogdet(np.eye(ANTENNAS) + 10 ** (SNR_DB / 10) / ANTENNAS * gram)[
        1
    ].mean() / np.log(2)


def optimum(h):
    """The best precoder sends along the eigenvectors of E[HᴴH], so only their powers are free."""
    vectors = np.linalg.eigh((h.conj().swapaxes(1, 2) @ h).mean(0))[1]

    def precoder(amplitudes):
        return vectors * amplitudes * np.sqrt(ANTENNAS) / np.linalg.norm(amplitudes)

    return precoder(minimize(lambda a: -capacity(h @ precoder(a)), np.ones(ANTENNAS), tol=1e-4).x)


def main():
    options = common.parser(__file__, __doc__).parse_args()
    keras.utils.set_random_seed(1)
    epochs, draws = (4, 4000) if options.short else (30, 40_000)

    x = keras.Input((ANTENNAS,), dtype="complex64")
    precoder = layers.Precoder(ANTENNAS)
    _, h = layers.CDPFading(PROFILE, ANTENNAS, SNR_DB)(x, precoder=precoder(x))
    model = keras.Model(x, layers.Capacity(SNR_DB)(h))
    schedule = keras.optimizers.schedules.CosineDecay(0.05, epochs * 32)
    model.compile(keras.optimizers.Adam(schedule), lambda _, rate: -keras.ops.mean(rate))
    symbols = np.ones((32 * 256, ANTENNAS), np.complex64)
    history = model.fit(symbols, np.zeros(len(symbols)), batch_size=256, epochs=epochs, verbose=2)

    fresh = draw(5 * draws, seed=2)
    rates = {
        "equal power": capacity(fresh),
        "learned": capacity(fresh @ precoder.matrix),
        "SciPy optimum": capacity(fresh @ optimum(draw(draws, seed=1))),
    }
    for name, rate in rates.items():
        print(f"{name:14} {rate:.3f} bit/s/Hz on fresh draws")
    gap = 1 - rates["learned"] / rates["SciPy optimum"]
    print(f"The learned precoder is within {abs(gap):.2%} of the optimum.")

    figure, axes = common.new_figure()
    axes.plot(np.arange(epochs) + 1, -np.array(history.history["loss"]), ".-", label="training")
    axes.axhline(rates["SciPy optimum"], color="C2", linestyle="--", label="SciPy optimum")
    axes.axhline(rates["equal power"], color="0.4", linestyle=":", label="equal power")
    axes.set(xlabel="Epoch", ylabel="Ergodic capacity (bit/s/Hz)")
    axes.legend()
    common.save(figure, options.plot)
    if gap > 0.01 or rates["learned"] <= rates["equal power"]:
        raise SystemExit("Training did not reach the optimum.")


if __name__ == "__main__":
    main()
