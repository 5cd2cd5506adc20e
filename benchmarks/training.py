"""Training steps: beside Sionna's, on ensembles and on rare fades. Prints Markdown tables."""

import functools
import sys
import tempfile
from pathlib import Path

import harness
import keras
import numpy as np
from cases import CARRIER, CHANNELS, PROFILE
from harness import print_header, print_row, race
from links import SLOT, Link
from sionna.phy import config
from sionna.phy.channel import OFDMChannel

import cdp_channel as cdp
from cdp_channel import layers

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import train_receiver


def ensemble(size):
    rng, tdl = np.random.default_rng(0), [PROFILE.standard(name, 1e-7) for name in "ABC"]
    ends = rng.uniform(0, 0.95, (size, 2, 2)) * np.exp(2j * np.pi * rng.random((size, 2, 1)))
    return cdp.Ensemble(
        tdl[i % 3].replace(r_tx=cdp.decay(*tx), r_rx=cdp.decay(*rx))
        for i, (tx, rx) in enumerate(ends)
    )


def ensembles():
    sizes = 1000, 10_000
    print_header("Times the cost of one profile", "case", "one profile", *sizes)
    keywords = {"num_rx_ant": 4, "num_tx_ant": 4, "carrier_frequency": CARRIER, "min_speed": 10.0}
    spreads = {"min_delay_spread": 30e-9, "max_delay_spread": 300e-9}
    models = [SLOT.channel(), *(cdp.CDPChannel(ensemble(n), **keywords, **spreads) for n in sizes)]
    slot, grid, inputs = CHANNELS["slot"], SLOT.grid, Link(SLOT).inputs()
    cases = {
        "slot": lambda model: (lambda: model(slot.batch, slot.steps, slot.rate),),
        "OFDM response": lambda model: (lambda: model.frequency_response(SLOT.batch, grid),),
        "OFDMChannel": lambda model: (cdp.OFDMChannel(model, grid, return_channel=True), *inputs),
    }
    for name, make in cases.items():
        one, *mixed = race(*map(make, models))
        ratios = (f"{timing.seconds / one.seconds:.1f}× {timing.mode}" for timing in mixed)
        print_row(name, f"{1e3 * one.seconds:.1f} ms {one.mode}", *ratios)


class AroundSionna(keras.layers.Layer):
    def __init__(self):
        super().__init__()
        block = OFDMChannel(SLOT.tdl(), SLOT.grid, return_channel=True)
        self.send = lambda x: block(x, 0.4)

    def call(self, x):
        return self.send(x)

    def compute_output_spec(self, x):
        return keras.KerasTensor(x.shape, x.dtype), keras.KerasTensor([None] * 7, x.dtype)


class Gain(keras.layers.Layer):
    """The least that can be trained, so that the channel is what is timed."""

    def build(self, shape):
        self.gain = self.add_weight(shape=(), initializer="ones")

    def call(self, x):
        return self.gain * x


def step_of(channel, jit):
    x = keras.Input((1, 4, SLOT.steps, SLOT.subcarriers, 2), batch_size=SLOT.batch)
    y = layers.ToReal()(channel(layers.ToComplex()(Gain()(x)))[0])
    model = keras.Model(x, keras.ops.mean(keras.ops.reshape(y * y, (SLOT.batch, -1)), axis=1))
    model.compile("sgd", "mean_absolute_error", jit_compile=jit)
    data = harness.tensor(np.ones(x.shape, np.float32)), np.zeros(SLOT.batch, np.float32)
    model.train_on_batch(*data)
    return lambda: model.train_on_batch(*data)


def step():
    print_header("A training step", "channel", "faster", "ms, plain", "ms, jit_compile")
    grid = {"subcarrier_spacing": SLOT.rate, "symbol_duration": 1 / SLOT.rate, "layout": "sionna"}
    moving = {"carrier_frequency": CARRIER, "min_speed": SLOT.speed, **grid}
    makers = {
        "Sionna": AroundSionna,
        "CDPFading": lambda: layers.CDPFading(PROFILE, 4, 10.0, **moving),
        "CDPFading, trainable": lambda: layers.CDPFading(
            PROFILE, 4, 10.0, **moving, trainable_correlation=True
        ),
    }
    steps = [[step_of(make(), jit) for jit in (False, True)] for make in makers.values()]
    turns = [[[harness.seconds(call, 0.3) for call in pair] for pair in steps] for _ in range(3)]
    times = np.median(turns, 0)
    for name, pair in zip(makers, times, strict=True):
        print_row(name, f"{times[0].min() / pair.min():.1f}×", *(f"{1e3 * t:.0f}" for t in pair))


def receiver_step(channel, jit):
    model, count = train_receiver.make_model(channel), train_receiver.BATCH_SIZE
    model.compile("adam", keras.losses.BinaryCrossentropy(from_logits=True), jit_compile=jit)
    bits = np.zeros((count, train_receiver.CODED_BITS), np.float32)
    data = [bits, np.full(count, 10, np.float32)], bits
    model.train_on_batch(*data)
    return lambda: model.train_on_batch(*data)


def rare():
    print_header("Rare fades", "model", "s to fill", "ms, plain", "ms, rare", "times as long")

    def slot_step(channel, jit):
        grid = {"subcarrier_spacing": SLOT.rate, "symbol_duration": 1 / SLOT.rate}
        return step_of(layers.CDPFading(channel, 4, 10.0, layout="sionna", **grid), jit)

    cases = {
        "the example's receiver": (
            train_receiver.make_channel(),
            train_receiver.GRID,
            receiver_step,
        ),
        "a single gain, on a 4×4 slot": (SLOT.channel(), SLOT.grid, slot_step),
    }
    for name, (plain, grid, make_step) in cases.items():
        channels = [plain]
        to_fill = harness.timed(lambda: channels.append(plain.with_rare_fades(grid)))  # noqa: B023
        steps = [[make_step(channel, jit) for jit in (False, True)] for channel in channels]
        turns = [[[harness.seconds(x, 0.3) for x in pair] for pair in steps] for _ in range(5)]
        times = np.median(turns, 0).min(1)
        cells = (f"{1e3 * each:.1f}" for each in times)
        print_row(name, f"{to_fill:.1f}", *cells, f"{times[1] / times[0]:.2f}")


def receivers(seeds=(1, 2, 3)):
    """The example's two receivers, at the SNRs where its usual one has two rates."""
    channel, rates = train_receiver.make_channel(), (1e-1, 1e-4)
    usual = cdp.sweep_link(train_receiver.usual_link, channel, target_bler=rates)
    snrs, rows = [round(float(usual.snr_at(bler=rate)[0]), 1) for rate in rates], []
    for seed in seeds:
        config.seed, links = seed, {}
        with tempfile.TemporaryDirectory() as folder:
            rare_fades = channel.with_rare_fades(train_receiver.GRID)
            for name, fades in {"ordinary": channel, "rare": rare_fades}.items():
                path = Path(folder, f"{name}.keras")
                train_receiver.train(fades, path, train_receiver.STEPS, seed)
                links[name] = functools.partial(train_receiver.trained_link, path)
            result = cdp.sweep_link(links, channel, snrs, relative_error=0.08, seed=seed)
        for snr_db, (plain, rare) in zip(snrs, result["bler"].T, strict=True):
            cells = f"{plain:.1e}", f"{rare:.1e}", f"{rare / plain:.2f}", result["converged"].all()
            rows.append((snr_db, seed, *cells))
    print_header(
        "Lost blocks", "SNR dB", "seed", "ordinary", "rare", "rare / ordinary", "converged"
    )
    for row in sorted(rows):
        print_row(*row)


def with_gradient(layer, x, points):
    """A call of `layer(x)` with the gradients of its sum, in the mode that `fit` uses."""
    x, points = harness.tensor(x), None if points is None else harness.tensor(points)
    watched = [each for each in (x, points) if each is not None]

    def total():
        return keras.ops.sum(layer(x, points=points) if points is not None else layer(x))

    if harness.ON_TORCH:
        for each in watched:
            each.requires_grad_()
        return lambda: harness.torch.autograd.grad(total(), watched)

    def gradients():
        with harness.tf.GradientTape() as tape:
            tape.watch(watched)
            result = total()
        return tape.gradient(result, watched)

    return harness.MODES["graph"](gradients)


def bounds():
    print_header(
        "One step with its gradient", "layer", "streams", "points", "batch", "ms", "peak MB"
    )
    rng, profile = np.random.default_rng(0), PROFILE.standard("TDL-D", 1e-7, r_tx=0.9, r_rx=0.5)

    def row(name, layer, streams, modulation, batch_size, is_learned=False):
        x = (rng.normal(size=(batch_size, 4, streams, 2)) @ [1, 1j]).astype(np.complex64)
        points = cdp.constellation(modulation).astype(np.complex64) if is_learned else None
        step = with_gradient(layer, x, points)
        peak = harness.peak_bytes(step)  # It also traces the step.
        cells = f"{1e3 * harness.timed(step):,.0f}", f"{peak / 1e6:,.0f}"
        print_row(name, streams, modulation + ", learned" * is_learned, batch_size, *cells)

    named = [
        (2, "qpsk"),
        (4, "qpsk"),
        (6, "qpsk"),
        (2, "qam16"),
        (3, "qam16"),
        (2, "qam64"),
        (2, "qam256"),
    ]
    learned = [(2, "qpsk", 1, True), (5, "qpsk", 1, True), (2, "qam16", 1, True)]
    for streams, modulation, *more in [*((*size, 1) for size in named), *learned]:
        layer = layers.MLDMeanUnionBound(profile, 4, modulation, 30.0, log=True)
        row("MLDMeanUnionBound", layer, streams, modulation, *more)
    row("MLDUnionBound", layers.MLDUnionBound("qam16", 20.0), 4, "qam16", 256)
    detect = layers.MLDetection("qam16", 20.0, output="llr")
    row("Exact LLRs", lambda h: detect(h[..., 0], h), 4, "qam16", 4096)


if __name__ == "__main__":
    harness.main(__doc__, ensembles, step, rare, receivers, bounds)
