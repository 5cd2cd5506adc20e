"""An OFDM link in the time domain, where Doppler makes the subcarriers interfere."""

import common
import numpy as np
from scipy.special import j0
from sionna.phy import config, mapping, ofdm

import cdp_channel as cdp

SPEEDS, CARRIER, SIZE, PREFIX = (3, 100, 250), 3.5e9, 128, 20  # m/s, hertz, samples


def make_link(speed, batch_size):
    """A function from the noise variance to the sent and the received grid."""
    grid = ofdm.ResourceGrid(14, SIZE, 30e3, cyclic_prefix_length=PREFIX)
    model = cdp.TDL("C", 100e-9, CARRIER, min_speed=float(speed), num_rx_ant=2, r_rx=0.5)
    channel = cdp.TimeChannel(
        model, grid.bandwidth, grid.num_time_samples, l_min=-6, l_max=10, return_channel=True
    )
    source, modulate = mapping.QAMSource(4), ofdm.OFDMModulator(PREFIX)
    demodulate = ofdm.OFDMDemodulator(SIZE, channel.l_min, PREFIX)

    def link(no):
        x = source([batch_size, 1, 1, 14, SIZE])
        y, h = channel(modulate(x), no)
        # The receiver knows the filter in the middle of each symbol.
        return x, demodulate(y), h[..., PREFIX + SIZE // 2 + 6 :: PREFIX + SIZE, :]

    return common.graph(link)


def main():
    options = common.parser(__file__, __doc__).parse_args()
    config.seed = 1
    snrs, batch_size = np.arange(5, 41, 5), 8 if options.short else 256
    to_subcarriers = np.exp(-2j * np.pi * np.outer(range(-6, 11), np.arange(SIZE) / SIZE - 0.5))
    figure, (left, right) = common.new_figure(2)
    print("Symbol error rate\nm/s", *(f"{snr:5} dB" for snr in snrs))
    for speed in SPEEDS:
        link, rates, ratios = make_link(speed, batch_size), [], []
        for snr_db in snrs:
            x, y, taps = map(common.to_numpy, link(common.tensor(np.float32(10 ** (-snr_db / 10)))))
            x, y, h = x[:, 0], y[:, 0], taps[:, 0, :, 0, 0] @ to_subcarriers
            found = cdp.ml_detect(np.moveaxis(y, 1, -1), np.moveaxis(h, 1, -1)[..., None], "qam16")
            rates.append(np.mean(abs(cdp.constellation("qam16")[found[..., 0]] - x[:, 0]) > 0.1))
            ratios.append(-10 * np.log10(np.mean(abs(y - h * x) ** 2)))
        print(f"{speed:3}", *(f"{rate:8.1e}" for rate in rates))
        cycles = speed * CARRIER / 299_792_458 / 30e3 * np.linspace(-0.5, 0.5, SIZE)
        interference = np.mean(2 - 2 * j0(2 * np.pi * cycles))
        (line,) = left.semilogy(
            snrs, [rate or np.nan for rate in rates], "o-", label=f"{speed} m/s"
        )
        right.plot(snrs, ratios, "o", color=line.get_color())
        right.plot(snrs, -10 * np.log10(10 ** (-snrs / 10) + interference), color=line.get_color())
    left.set(xlabel=common.SNR_LABEL, ylabel="16-QAM symbol error rate")
    right.set(xlabel=common.SNR_LABEL, ylabel="SINR (dB): measured, and Jakes' closed form")
    left.legend()
    figure.suptitle("1×2 over TDL-C at 3.5 GHz, 30 kHz subcarriers")
    common.save(figure, options.plot)


if __name__ == "__main__":
    main()
