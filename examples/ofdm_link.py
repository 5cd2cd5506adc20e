"""A coded 4×4 OFDM link over TDL-A: how correlation costs SNR. All but the channel is Sionna's."""

import common
import numpy as np
from sionna.phy import config, mapping, mimo, ofdm
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from tqdm import tqdm

import cdp_channel as cdp

STREAMS, BITS = 4, 4
CORRELATIONS = {"none": 0.0, "constant 0.6": 0.6, "falling 0.8 to 0.1": cdp.decay(0.8, 0.1)}


def make_receiver(kind, grid):
    """A function from `(y, h, no)` to LLRs, with perfect knowledge of the channel."""
    streams = mimo.StreamManagement(np.ones((1, 1), int), STREAMS)
    if kind == "mld":
        detect = cdp.OFDMMLDetector("bit", "maxlog", grid, streams, "qam", BITS)
        return lambda y, h, no: detect(y, h, 0 * no, no)
    equalise, demap = ofdm.LMMSEEqualizer(grid, streams), mapping.Demapper("maxlog", "qam", BITS)
    return lambda y, h, no: demap(*equalise(y, h, 0 * no, no))


def make_link(r, receiver, batch_size):
    profile = cdp.CorrelationDelayProfile.standard("TDL-A", 300e-9, r_tx=r, r_rx=r)
    model = cdp.CDPChannel(
        profile, num_rx_ant=4, num_tx_ant=STREAMS, carrier_frequency=3.5e9, min_speed=10.0
    )
    grid = ofdm.ResourceGrid(2, 48, 60e3, num_streams_per_tx=STREAMS, cyclic_prefix_length=10)
    length = int(grid.num_data_symbols) * BITS
    encoder = LDPC5GEncoder(length // 2, length)
    decoder = LDPC5GDecoder(encoder, num_iter=10)
    source, mapper = mapping.BinarySource(), mapping.Mapper("qam", BITS)
    to_grid, channel = (
        ofdm.ResourceGridMapper(grid),
        cdp.OFDMChannel(model, grid, return_channel=True),
    )
    receive = make_receiver(receiver, grid)

    def link(no):
        bits = source([batch_size, 1, STREAMS, length // 2])
        y, h = channel(to_grid(mapper(encoder(bits))), no)
        return bits != decoder(receive(y, h, no))

    return common.graph(link)


def main():
    parser = common.parser(__file__, __doc__)
    parser.add_argument("--receiver", choices=["lmmse", "mld"], default="lmmse")
    options = parser.parse_args()
    config.seed = 1
    lmmse = options.receiver == "lmmse"
    snrs = np.arange(8, 29, 4) if lmmse else np.arange(8, 19, 2)
    batch_size, batches = (4, 1) if options.short else (64, 8) if lmmse else (24, 2)

    rates = {}
    with tqdm(total=len(CORRELATIONS) * len(snrs), unit="point") as bar:
        for name, r in CORRELATIONS.items():
            link, rates[name] = make_link(r, options.receiver, batch_size), []
            for snr_db in snrs:
                no = common.tensor(np.float32(STREAMS / 10 ** (snr_db / 10)))
                rates[name].append(np.mean([common.to_numpy(link(no)) for _ in range(batches)]))
                bar.update()

    print(f"Bit error rate over {batch_size * batches} channel draws, by correlation")
    print("SNR dB", *(f"{name:>20}" for name in rates))
    for snr_db, *row in zip(snrs, *rates.values(), strict=True):
        print(f"{snr_db:6}", *(f"{rate:20.2e}" if rate else f"{'no errors':>20}" for rate in row))

    figure, axes = common.new_figure()
    for name, curve in rates.items():
        axes.semilogy(snrs, [rate or np.nan for rate in curve], "o-", label=name)
    axes.set(xlabel=common.SNR_LABEL, ylabel="Bit error rate after decoding")
    axes.set_title(f"4×4 16-QAM, rate 1/2 LDPC, {options.receiver.upper()}, TDL-A")
    axes.legend(title="Correlation")
    common.save(figure, options.plot)


if __name__ == "__main__":
    main()
