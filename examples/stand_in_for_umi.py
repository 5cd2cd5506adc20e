"""Fit an ensemble of paths to Sionna's UMi, and let it stand in for UMi in a coded uplink."""

import time

import common
import numpy as np
from sionna.phy import channel, config, mapping, mimo, ofdm
from sionna.phy.channel.tr38901 import AntennaArray, UMi
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from tqdm import tqdm

import cdp_channel as cdp

CARRIER, SPEED = 3.5e9, 3.0
STREAMS, BITS = 2, 4


class ManyPlaces(channel.ChannelModel):
    """UMi from a dual-polarised terminal to 8 antennas, at new places on every call."""

    def __init__(self):
        super().__init__()
        terminal = AntennaArray(1, 1, "dual", "VH", "omni", CARRIER)
        station = AntennaArray(2, 2, "dual", "cross", "38.901", CARRIER)
        options = {"enable_pathloss": False, "enable_shadow_fading": False}
        self.umi = UMi(CARRIER, "low", terminal, station, "uplink", **options)

    def __call__(self, batch_size, num_time_steps, sampling_frequency):
        speeds = {"min_ut_velocity": SPEED, "max_ut_velocity": SPEED}
        self.umi.set_topology(*channel.gen_single_sector_topology(batch_size, 1, "umi", **speeds))
        return self.umi(num_time_steps, sampling_frequency)


def draw(model, batch_size, batches):
    """Impulse responses `(a, tau)` as NumPy arrays."""
    parts = [[common.to_numpy(x) for x in model(batch_size, 1, 1.0)] for _ in range(batches)]
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def make_link(batch_size):
    """The resource grid, and a function from a channel block and the noise to block errors."""
    grid = ofdm.ResourceGrid(4, 48, 120e3, num_streams_per_tx=STREAMS)
    length = int(grid.num_data_symbols) * BITS
    encoder = LDPC5GEncoder(length // 2, length)
    decoder = LDPC5GDecoder(encoder, num_iter=10)
    source, mapper = mapping.BinarySource(), mapping.Mapper("qam", BITS)
    to_grid, streams = (
        ofdm.ResourceGridMapper(grid),
        mimo.StreamManagement(np.ones((1, 1), int), STREAMS),
    )
    detect = cdp.OFDMMLDetector("bit", "maxlog", grid, streams, "qam", BITS)
    receive = common.graph(lambda y, h, no: decoder(detect(y, h, 0 * no, no)))

    def block_errors(block, no):
        bits = source([batch_size, 1, STREAMS, length // 2])
        y, h = block(to_grid(mapper(encoder(bits))), no)
        return common.to_numpy(bits != receive(y, h, no)).any(-1).mean()

    return grid, block_errors


def main():
    options = common.parser(__file__, __doc__).parse_args()
    batch_size, fitted, batches = (50, 4, 1) if options.short else (100, 30, 8)
    snrs = [0, 6] if options.short else np.arange(-2, 13, 2)
    config.seed = 1

    umi = ManyPlaces()
    fit = cdp.fit_cir(*draw(umi, batch_size, fitted), mapping="paths", normalize_snapshots=True)
    print(fit)
    stand_in = cdp.CDPChannel(fit.profile, carrier_frequency=CARRIER, min_speed=SPEED)

    grid, block_errors = make_link(batch_size)
    figure, axes = common.new_figure()
    for name, model, style in (("UMi", umi, "o-"), ("ensemble of paths", stand_in, "x--")):
        # UMi's shadowing was taken out of the fit, so both models are normalised.
        block = cdp.OFDMChannel(model, grid, normalize_channel=True, return_channel=True)
        rates, start = [], time.perf_counter()
        for snr_db in tqdm(snrs, name, leave=False, disable=None):
            no = common.tensor(np.float32(STREAMS / 10 ** (snr_db / 10)))
            rates.append(np.mean([block_errors(block, no) for _ in range(batches)]))
        print(f"{name}, {time.perf_counter() - start:.0f} s:", *(f"{rate:.3f}" for rate in rates))
        axes.semilogy(snrs, [rate or np.nan for rate in rates], style, label=name)
    axes.set(xlabel=common.SNR_LABEL, ylabel="Block error rate")
    axes.set_title("8×2 dual-polarised, 16-QAM, rate 1/2 LDPC, MLD")
    axes.legend()
    common.save(figure, options.plot)


if __name__ == "__main__":
    main()
