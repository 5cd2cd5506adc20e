"""Train an OFDM channel estimator on many moving channels, and score it on one it never saw."""

import subprocess
import sys
from pathlib import Path

import common
import keras
import numpy as np
from scipy.interpolate import make_interp_spline
from sionna.phy.ofdm import ResourceGrid

import cdp_channel as cdp
from cdp_channel import layers

Profile = cdp.CorrelationDelayProfile
SYMBOLS, SUBCARRIERS, SPACING = 14, 24, 30e3
PILOTS = np.s_[2::9, ::2]  # Two symbols, on every other subcarrier.
MIX = cdp.Ensemble([Profile.standard(f"TDL-{name}", 1e-7) for name in "ABDE"], [3, 3, 1, 1])
TRAINING = {"min_delay_spread": 30e-9, "max_delay_spread": 600e-9, "max_speed": 50.0}
UNSEEN, UNSEEN_MOTION = Profile.standard("TDL-C", 300e-9), {"min_speed": 30.0}
CARRIER = {"carrier_frequency": 3.5e9}


def make_estimator():
    """From the received pilots to the whole grid: a linear estimate, and a learned correction."""
    pilots = keras.Input((2, SUBCARRIERS // 2, 2))
    hidden = flat = keras.layers.Flatten()(pilots)
    for _ in range(2):
        hidden = keras.layers.Dense(256, "gelu")(hidden)
    grid = keras.layers.Dense(SYMBOLS * SUBCARRIERS * 2)(keras.layers.Concatenate()([flat, hidden]))
    grid = keras.layers.Reshape((SYMBOLS, SUBCARRIERS, 2))(grid)
    return keras.Model(pilots, grid, name="estimator")


def send(profile, motion, x, snr_db):
    """The received pilots and the channel, both real."""
    grid = {"subcarrier_spacing": SPACING, "symbol_duration": 1 / SPACING}
    fading = layers.CDPFading(profile, 1, **grid, **CARRIER, **motion)
    y, h = map(layers.ToReal(), fading(layers.ToComplex()(x), snr_db=snr_db))
    return y[:, PILOTS[0], PILOTS[1], 0], h[:, :, :, 0, 0]


def ones(count):
    return np.broadcast_to(np.float32([1, 0]), (count, SYMBOLS, SUBCARRIERS, 1, 2)).copy()


def train(path, epochs, steps):
    keras.utils.set_random_seed(1)
    x, snr_db = keras.Input((SYMBOLS, SUBCARRIERS, 1, 2)), keras.Input(())
    pilots, h = send(MIX, TRAINING, x, snr_db)
    error = keras.ops.mean(keras.ops.square(make_estimator()(pilots) - h), axis=(1, 2, 3))
    # Errors count relative to the noise, or the lowest SNRs would be all that matters.
    model = keras.Model([x, snr_db], error * keras.ops.power(10.0, snr_db / 10))
    rate = keras.optimizers.schedules.CosineDecay(3e-3, epochs * steps)
    model.compile(keras.optimizers.Adam(rate), "mean_absolute_error")
    count = 128 * steps
    snrs = np.random.default_rng(0).uniform(0, 20, count).astype(np.float32)
    model.fit([ones(count), snrs], np.zeros(count), batch_size=128, epochs=epochs, verbose=2)
    model.save(path)


def least_squares():
    """The matrix that draws straight lines through the pilots, along both axes."""
    axes = [
        (np.arange(n), np.arange(n)[at])
        for n, at in zip((SYMBOLS, SUBCARRIERS), PILOTS, strict=True)
    ]
    return np.kron(*(make_interp_spline(at, np.eye(at.size), k=1)(every) for every, at in axes))


def lmmse(profile, motion, snr_db):
    channel = cdp.CDPChannel(profile, **CARRIER, **motion)
    grid = ResourceGrid(SYMBOLS, SUBCARRIERS, SPACING)
    parts = channel.cov_mat_time(grid), channel.cov_mat_freq(grid)
    covariance = np.kron(*map(keras.ops.convert_to_numpy, parts))
    at = np.arange(len(covariance)).reshape(SYMBOLS, -1)[PILOTS].ravel()
    noise = np.eye(at.size) / 10 ** (snr_db / 10)
    return covariance[:, at] @ np.linalg.inv(covariance[np.ix_(at, at)] + noise)


def score(path, count, plot):
    def flat(parts):
        return (keras.ops.convert_to_numpy(parts) @ [1, 1j]).reshape(count, -1)

    estimator, snrs, errors = (
        keras.saving.load_model(path).get_layer("estimator"),
        range(0, 21, 5),
        {},
    )
    for snr_db in snrs:
        pilots, h = send(UNSEEN, UNSEEN_MOTION, ones(count), snr_db)
        for name, estimate in {
            "least squares": flat(pilots) @ least_squares().T,
            "trained": flat(estimator(pilots)),
            "LMMSE for the training mix": flat(pilots) @ lmmse(MIX, TRAINING, snr_db).T,
            "LMMSE that knows the channel": flat(pilots) @ lmmse(UNSEEN, UNSEEN_MOTION, snr_db).T,
        }.items():
            errors.setdefault(name, []).append(10 * np.log10(np.mean(abs(estimate - flat(h)) ** 2)))
    figure, axes = common.new_figure()
    print(f"{'Error in dB, at an SNR of':30}", *(f"{snr_db:6}" for snr_db in snrs))
    for (name, values), style in zip(errors.items(), ("s-", "o-", "--", "k:"), strict=True):
        print(f"{name:30}", *(f"{value:6.1f}" for value in values))
        axes.plot(snrs, values, style, label=name)
    axes.set(xlabel=common.SNR_LABEL, ylabel="Mean squared error (dB)")
    axes.set_title("TDL-C at 300 ns and 30 m/s, which training never saw", fontsize="medium")
    axes.legend()
    common.save(figure, plot)


def main():
    parser = common.parser(__file__, __doc__)
    parser.add_argument("--score", metavar="MODEL", help="score a saved model and do not train")
    options = parser.parse_args()
    if options.score:
        score(options.score, 200 if options.short else 5000, options.plot)
        return
    path = Path(options.plot).with_suffix(".keras")
    train(path, *((1, 10) if options.short else (24, 200)))
    subprocess.run([sys.executable, *sys.argv, "--score", str(path)], check=True)


if __name__ == "__main__":
    main()
