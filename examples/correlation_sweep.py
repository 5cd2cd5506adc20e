"""Capacity and MLD error rate of a 4×4 OFDM link against correlation, with Keras layers."""

import common
import numpy as np
from sionna.phy import config
from sionna.phy.ofdm import ResourceGrid
from tqdm import tqdm

import cdp_channel as cdp
from cdp_channel import layers

SNR_DB = 14.0


def main():
    options = common.parser(__file__, __doc__).parse_args()
    config.seed = 1
    grid, draws = ResourceGrid(1, 32, 240e3), 20 if options.short else 2000
    capacity = layers.Capacity(SNR_DB, layout="sionna")
    error_rate = layers.MLDBitErrorRate("qpsk", SNR_DB, layout="sionna", seed=1)
    score = common.graph(lambda h: (capacity(h), error_rate(h)))
    shapes = {"constant r": lambda r: r, "falling from r to 0": lambda r: cdp.decay(r, 0.0)}
    coefficients = np.r_[np.linspace(0, 0.9, 10), 0.95, 1]

    figure, (left, right) = common.new_figure(2)
    for name, shape in shapes.items():
        rows = []
        for r in tqdm(coefficients, name):
            profile = cdp.CorrelationDelayProfile.standard("ETU", r_tx=shape(r), r_rx=shape(r))
            model = cdp.CDPChannel(profile, num_rx_ant=4, num_tx_ant=4)
            h = cdp.GenerateOFDMChannel(model, grid)(draws)
            rows.append([common.to_numpy(value).mean() for value in score(h)])
        print(f"{name}\n     r  bit/s/Hz  bit error rate")
        for r, (rate, errors) in zip(coefficients, rows, strict=True):
            print(f"{r:6.2f} {rate:9.2f} {errors:15.2e}")
        left.plot(coefficients, [row[0] for row in rows], "o-", label=name)
        right.semilogy(coefficients, [row[1] or np.nan for row in rows], "o-")
    left.set(xlabel="Coefficient r at both ends", ylabel="Ergodic capacity (bit/s/Hz)")
    right.set(xlabel="Coefficient r at both ends", ylabel="QPSK bit error rate of MLD")
    left.legend()
    figure.suptitle(f"4×4 over ETU at {SNR_DB:g} dB")
    common.save(figure, options.plot)


if __name__ == "__main__":
    main()
