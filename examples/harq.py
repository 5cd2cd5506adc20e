"""HARQ on "TDLA30-10 Low": the SNR for 70 % of the peak throughput, as in a conformance test."""

import common
import numpy as np
from sionna.phy import config, mapping, mimo, ofdm
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from tqdm import tqdm

import cdp_channel as cdp

ROUND_TRIP, MAX_SENDS, BITS = 4e-3, 4, 4  # Seconds between two sends of a block; 16-QAM.


def main():
    options = common.parser(__file__, __doc__).parse_args()
    config.seed, users = 1, 8 if options.short else 512
    grid, streams = ofdm.ResourceGrid(2, 72, 30e3), mimo.StreamManagement(np.ones((1, 1), int), 1)
    length = int(grid.num_data_symbols) * BITS
    encoder = LDPC5GEncoder(length // 2, length)
    decoder, mapper = common.graph(LDPC5GDecoder(encoder)), mapping.Mapper("qam", BITS)
    detect = cdp.OFDMMLDetector("bit", "app", grid, streams, "qam", BITS)
    track = cdp.CDPChannel.standard("TDLA30-10 Low", num_rx_ant=2).continuous(users)
    channel = cdp.OFDMChannel(track, grid, return_channel=True)

    snrs, throughputs = np.arange(-4, 13, 4 if options.short else 2), []
    for snr_db in tqdm(snrs):
        track.reset()
        no, bits = 10 ** (-snr_db / 10), mapping.BinarySource()([users, 1, 1, length // 2])
        x = ofdm.ResourceGridMapper(grid)(mapper(encoder(bits)))
        llrs, is_open, num_sends = 0, np.ones(users, bool), 0
        for attempt in range(MAX_SENDS):
            # At 10 Hz the fade has hardly changed, so a second send often meets the same one.
            track.advance(attempt * ROUND_TRIP - track.time)
            llrs += detect(*channel(x, float(no)), 0.0, float(no))  # Chase combining.
            num_sends += is_open.sum()
            is_open &= common.to_numpy(decoder(llrs) != bits).any((1, 2, 3))
        throughputs.append(100 * (users - is_open.sum()) / num_sends)
    print(f"70 % of the peak throughput takes {np.interp(70, throughputs, snrs):.1f} dB.")

    figure, axes = common.new_figure()
    axes.plot(snrs, throughputs, "o-")
    axes.axhline(70, color="0.4", linestyle=":")
    axes.set(xlabel=common.SNR_LABEL, ylabel="Throughput (% of the peak)", ylim=(0, 102))
    axes.set_title("1×2 16-QAM, rate 1/2, four sends, TDLA30-10 Low")
    common.save(figure, options.plot)


if __name__ == "__main__":
    main()
