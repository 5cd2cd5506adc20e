"""A coded 4×4 OFDM link over TDL-A: the decibels that correlation costs, down to 1e-5."""

import functools

import common
import numpy as np
from sionna.phy import mapping, mimo, ofdm
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import cdp_channel as cdp

STREAMS, BITS = 4, 4
CORRELATIONS = {"none": 0.0, "constant 0.6": 0.6, "falling 0.8 to 0.1": cdp.decay(0.8, 0.1)}
TARGETS = 1e-1, 1e-2, 1e-5


def make_channel(r):
    profile = cdp.CorrelationDelayProfile.standard("TDL-A", 300e-9, r_tx=r, r_rx=r)
    return cdp.CDPChannel(
        profile, num_rx_ant=4, num_tx_ant=STREAMS, carrier_frequency=3.5e9, min_speed=10.0
    )


def make_receiver(kind, grid):
    """A function from `(y, h, no)` to LLRs, with perfect knowledge of the channel."""
    streams = mimo.StreamManagement(np.ones((1, 1), int), STREAMS)
    if kind == "mld":
        detect = cdp.OFDMMLDetector("bit", "maxlog", grid, streams, "qam", BITS, llr_clip=20.0)
        return lambda y, h, no: detect(y, h, 0 * no, no)
    equalise, demap = ofdm.LMMSEEqualizer(grid, streams), mapping.Demapper("maxlog", "qam", BITS)
    return lambda y, h, no: demap(*equalise(y, h, 0 * no, no))


def make_link(receiver, model):
    """A link as for Sionna's `sim_ber`. Nothing in it knows that its fades are chosen."""
    grid = ofdm.ResourceGrid(2, 48, 60e3, num_streams_per_tx=STREAMS, cyclic_prefix_length=10)
    length = int(grid.num_data_symbols) * BITS
    encoder = LDPC5GEncoder(length // 2, length)
    decoder = LDPC5GDecoder(encoder, num_iter=10)
    source, mapper = mapping.BinarySource(), mapping.Mapper("qam", BITS)
    to_grid, receive = ofdm.ResourceGridMapper(grid), make_receiver(receiver, grid)
    channel = cdp.OFDMChannel(model, grid, return_channel=True)

    def link(batch_size, snr_db):
        no = STREAMS * 10 ** (-snr_db / 10)
        bits = source([batch_size, 1, STREAMS, length // 2])
        y, h = channel(to_grid(mapper(encoder(bits))), no)
        return bits, decoder(receive(y, h, no))

    return common.graph(link, xla=receiver == "lmmse")  # XLA cannot hold the tree search.


def print_costs(result):
    print("SNR in dB at each block error rate, its interval, and what the correlation costs")
    for target in TARGETS:
        snrs, (lows, highs) = result.snr_at(bler=target), result.snr_interval(bler=target)
        for name, snr, low, high in zip(result.names, snrs, lows, highs, strict=True):
            row = f"{target:.0e}  {name:20}"
            print(f"{row}{snr:5.1f} [{low:.1f}, {high:.1f}]  {snr - snrs[0]:+.1f} dB")


def main():
    parser = common.parser(__file__, __doc__)
    parser.add_argument("--receiver", choices=["lmmse", "mld"], default="lmmse")
    options = parser.parse_args()
    effort = {"target_bler": TARGETS, "tolerance_db": 1.0, "max_examples": 20_000}
    if options.short:
        effort = {"snr_db": [15, 25], "batch_size": 4, "max_examples": 4}
    make = functools.partial(make_link, options.receiver)
    channels = {name: make_channel(r) for name, r in CORRELATIONS.items()}
    result = cdp.sweep_link(make, channels, relative_error=0.4, progress=True, **effort)
    print(result, end="\n\n")
    print_costs(result)

    figure, axes = common.new_figure()
    cdp.plots.error_rate(result, axes)
    axes.set(xlabel=common.SNR_LABEL)
    axes.set_title(f"4×4 16-QAM, rate 1/2 LDPC, {options.receiver.upper()}, TDL-A")
    common.save(figure, options.plot)


if __name__ == "__main__":
    main()
