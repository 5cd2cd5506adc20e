"""Ensembles beside one profile, and a training step beside Sionna. Prints Markdown tables."""

import harness
import keras
import numpy as np
from cases import CARRIER, CHANNELS, PROFILE
from harness import print_header, print_row, race
from links import SLOT, Link
from sionna.phy.channel import OFDMChannel

import cdp_channel as cdp
from cdp_channel import layers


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


if __name__ == "__main__":
    harness.main(__doc__, ensembles, step)
