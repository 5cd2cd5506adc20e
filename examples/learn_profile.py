"""A trainable CDPFading layer recovers each tap's coefficients from channel samples."""

import common
import keras
import numpy as np
from keras import ops

import cdp_channel as cdp
from cdp_channel import layers

ANTENNAS, TAPS, SPACING, BATCH = 4, 4, 1e6, 512
# The delays lie on the grid of a DFT over the subcarriers, which then separates the taps.
TRUTH = cdp.CorrelationDelayProfile(
    np.arange(TAPS) / (TAPS * SPACING),
    [1.0, 0.5, 0.2, 0.05],
    r_tx=[0.9, 0.6j, -0.4, 0.1],
    r_rx=[0.5 + 0.5j, 0.8, 0.0, -0.3 - 0.6j],
)
PHASES = np.exp(-2j * np.pi * np.outer(TRUTH.delays, (np.arange(TAPS) - TAPS // 2) * SPACING))


class NeighbourProducts(keras.layers.Layer):
    """For each example and tap, the mean product of neighbouring antennas at each end."""

    def call(self, h):
        inverse = PHASES.conj() / TAPS / np.sqrt(TRUTH.powers)[:, None]
        flat = ops.reshape(h, (-1, TAPS, ANTENNAS**2))
        taps = common.tensor(inverse.astype(np.complex64)) @ flat
        taps = ops.reshape(taps, (-1, TAPS, ANTENNAS, ANTENNAS))
        rx = taps[:, :, 1:] * ops.conj(taps[:, :, :-1])
        tx = taps[..., :-1] * ops.conj(taps[..., 1:])
        parts = [part(z) for z in (rx, tx) for part in (ops.real, ops.imag)]
        return ops.stack([ops.mean(part, (2, 3)) for part in parts], -1)

    def compute_output_spec(self, h):
        return keras.KerasTensor((h.shape[0], TAPS, 4), "float32")


def moment_loss(measured, modelled):
    """The squared difference of the means, from two half batches so that noise adds no bias."""
    gap = measured - modelled
    return ops.sum(ops.mean(gap[: BATCH // 2], 0) * ops.mean(gap[BATCH // 2 :], 0))


def main():
    options = common.parser(__file__, __doc__).parse_args()
    keras.utils.set_random_seed(1)
    steps, epochs = 40, 6 if options.short else 25
    a, _ = cdp.sample_cir(TRUTH, steps * BATCH, num_rx_ant=ANTENNAS, num_tx_ant=ANTENNAS, seed=1)
    samples = np.moveaxis(a[:, 0, :, 0, :, :, 0] @ PHASES, -1, 1).astype(np.complex64)
    products = NeighbourProducts()
    targets = common.to_numpy(products(samples))

    start = TRUTH.replace(r_tx=0.0, r_rx=0.0)
    fading = layers.CDPFading(
        start, ANTENNAS, 30.0, subcarrier_spacing=SPACING, trainable_correlation=True
    )
    x = keras.Input((TAPS, ANTENNAS), dtype="complex64")
    model = keras.Model(x, products(fading(x)[1]))
    schedule = keras.optimizers.schedules.CosineDecay(0.05, steps * epochs)
    model.compile(keras.optimizers.Adam(schedule), moment_loss)
    symbols = np.ones((len(samples), TAPS, ANTENNAS), np.complex64)
    model.fit(symbols, targets, batch_size=BATCH, epochs=epochs, verbose=2)

    figure, axes = common.new_figure()
    axes.plot(np.cos(np.linspace(0, 2 * np.pi, 200)), np.sin(np.linspace(0, 2 * np.pi, 200)), "0.7")
    worst = 0.0
    for name, color in (("r_tx", "C0"), ("r_rx", "C1")):
        true, learned = getattr(TRUTH, name), getattr(fading.profile, name)
        worst = max(worst, np.abs(learned - true).max())
        for tap in range(TAPS):
            print(f"{name} of tap {tap}: true {true[tap]:+.3f}, learned {learned[tap]:+.3f}")
        axes.plot(
            true.real, true.imag, "o", color=color, ms=11, fillstyle="none", label=f"true {name}"
        )
        axes.plot(learned.real, learned.imag, "x", color=color, label=f"learned {name}")
    print(f"The largest error is {worst:.3f}.")
    axes.set(xlabel="Real part of r", ylabel="Imaginary part of r", aspect="equal")
    axes.legend(loc="upper left", fontsize="small")
    common.save(figure, options.plot)
    if worst > 0.03:
        raise SystemExit("Training did not recover the coefficients to 0.03.")


if __name__ == "__main__":
    main()
