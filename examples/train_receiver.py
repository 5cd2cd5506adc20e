"""Train a small OFDM receiver on ordinary fades and on rare ones, and score both down to 1e-5.

The link has one transmit and two receive antennas, QPSK, and an LDPC code at a rate of 1/2. One
function builds the model that is trained and the model that is swept.
"""

import functools
from pathlib import Path

import common
import keras
import numpy as np
from sionna.phy import config, mapping, mimo, ofdm
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import cdp_channel as cdp
from cdp_channel import layers

SYMBOLS, SUBCARRIERS, SPACING, RX_ANTENNAS = 4, 24, 30e3, 2
PILOTS = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [0]}
GRID = ofdm.ResourceGrid(SYMBOLS, SUBCARRIERS, SPACING, **PILOTS)
CODED_BITS = (SYMBOLS - 1) * SUBCARRIERS * 2
STEPS, BATCH_SIZE, TRAINING_SNR_DB = 6000, 128, (0.0, 30.0)


def make_channel():
    return cdp.TDL("C", 100e-9, 3.5e9, num_rx_ant=RX_ANTENNAS)


def receive(y, snr_db):
    """LLRs, from filters that a network makes of the pilots and applies to the data."""
    y = keras.layers.Reshape((SYMBOLS, SUBCARRIERS, -1))(layers.ToReal()(y))
    level = keras.layers.RepeatVector(SUBCARRIERS)(snr_db[:, None] / 20)
    hidden = keras.layers.Concatenate()([y[:, 0], level])
    for _ in range(2):
        hidden = keras.layers.Conv1D(32, 5, padding="same", activation="relu")(hidden)
    filters = keras.layers.Dense(16)(hidden)[:, None]
    hidden = keras.layers.Dense(16, "relu")(filters * keras.layers.Dense(16)(y[:, 1:]))
    return keras.layers.Flatten()(keras.layers.Dense(2)(hidden))


def make_model(channel):
    """From coded bits and an SNR to LLRs. The first symbol carries zeros, as pilots."""
    bits, snr_db = keras.Input((CODED_BITS,)), keras.Input(())
    on_grid = keras.layers.Reshape((SYMBOLS - 1, SUBCARRIERS, 1, 2))(bits)
    x = layers.Mapper("qpsk")(keras.layers.ZeroPadding3D(((1, 0), (0, 0), (0, 0)))(on_grid))
    fading = layers.CDPFading(channel, subcarrier_spacing=SPACING, symbol_duration=1 / SPACING)
    y, _ = fading(x, snr_db=snr_db)
    return keras.Model([bits, snr_db], receive(y, snr_db))


def train(channel, path, steps, seed):
    keras.utils.set_random_seed(seed)
    model, rng = make_model(channel), np.random.default_rng(seed)
    rate = keras.optimizers.schedules.CosineDecay(1e-2, steps)
    loss = keras.losses.BinaryCrossentropy(from_logits=True)
    model.compile(keras.optimizers.Adam(rate), loss, metrics=[layers.BitErrorRate(threshold=0)])
    per_epoch = min(steps, 500)
    bits = rng.integers(2, size=(per_epoch * BATCH_SIZE, CODED_BITS)).astype(np.float32)
    snrs = rng.uniform(*TRAINING_SNR_DB, len(bits)).astype(np.float32)
    # The examples get no weights, which would undo the stress on rare fades.
    model.fit([bits, snrs], bits, BATCH_SIZE, epochs=steps // per_epoch, verbose=2)
    model.save(path)


def coded(send):
    """The link around `send`, which takes coded bits and an SNR, and gives their LLRs."""
    source, encoder = mapping.BinarySource(), LDPC5GEncoder(CODED_BITS // 2, CODED_BITS)
    decoder = LDPC5GDecoder(encoder, num_iter=10)

    def link(batch_size, snr_db):
        bits = source([batch_size, CODED_BITS // 2])
        return bits, decoder(send(encoder(bits), snr_db))

    return common.graph(link, xla=True)


def trained_link(path, channel):
    model = make_model(channel)
    model.load_weights(path)
    return coded(lambda bits, snr_db: model([bits, snr_db + 0 * bits[:, 0]]))


def usual_link(channel):
    mapper, to_grid = mapping.Mapper("qam", 2), ofdm.ResourceGridMapper(GRID)
    fading, estimate = cdp.OFDMChannel(channel, GRID), ofdm.LSChannelEstimator(GRID, "lin")
    detect = ofdm.LinearDetector(
        "lmmse", "bit", "app", GRID, mimo.StreamManagement([[1]], 1), "qam", 2
    )

    def send(bits, snr_db):
        no = 10 ** (-snr_db / 10)
        y = fading(to_grid(mapper(bits[:, None, None])), no)
        return detect(y, *estimate(y, no), no)[:, 0, 0]

    return coded(send)


def main():
    parser = common.parser(__file__, __doc__)
    parser.add_argument("--seed", type=int, default=1, help="of the training")
    options = parser.parse_args()
    config.seed = options.seed
    channel = make_channel()
    links = {"least squares and LMMSE": usual_link}
    for name, fades in {"ordinary": channel, "rare": channel.with_rare_fades(GRID)}.items():
        path = Path(options.plot).with_suffix(f".{name}.keras")
        train(fades, path, 4 if options.short else STEPS, options.seed)
        links[f"trained on {name} fades"] = functools.partial(trained_link, path)

    effort = {"snr_db": [2, 8, 14, 20, 26], "relative_error": 0.3, "max_examples": 20_000}
    if options.short:
        effort = {"snr_db": [2, 8], "batch_size": 4, "max_examples": 4}
    result = cdp.sweep_link(links, channel, progress=True, **effort)
    print(result)

    figure, axes = common.new_figure()
    cdp.plots.error_rate(result, axes).set_title("Coded 1×2 QPSK, TDL-C")
    common.save(figure, options.plot)


if __name__ == "__main__":
    main()
