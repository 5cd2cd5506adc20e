"""A whole coded link on a correlated channel, with three receivers. Prints Markdown tables."""

import harness
import numpy as np
from harness import print_header, print_row, race
from sionna.phy import config, mapping, mimo, ofdm
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import cdp_channel as cdp

STREAMS, SLOTS, BATCHES = 4, 8, 12
# The bits of a symbol, and the SNR in decibels at which about half of exact ML's blocks fail.
CASES = [(4, 16.0), (6, 23.0), (8, 29.5)]


class Link:
    """4×4 over TDL-A with r = 0.7 at both ends, LDPC at a rate of 1/2, and a known channel."""

    def __init__(self, bits, snr_db):
        grid = ofdm.ResourceGrid(4, 48, 30e3, num_streams_per_tx=STREAMS)
        streams = mimo.StreamManagement(np.ones((1, 1), int), STREAMS)
        antennas = {"num_rx_ant": STREAMS, "num_tx_ant": STREAMS}
        model = cdp.TDL("A", 300e-9, 3.5e9, min_speed=10.0, **antennas, r_tx=0.7, r_rx=0.7)
        self.block_length = int(grid.num_data_symbols) * bits
        self.no = harness.tensor(np.float32(STREAMS / 10 ** (snr_db / 10)))
        self.encoder = LDPC5GEncoder(self.block_length // 2, self.block_length)
        self.decoder = LDPC5GDecoder(self.encoder)
        self.source, self.mapper = mapping.BinarySource(), mapping.Mapper("qam", bits)
        self.to_grid = ofdm.ResourceGridMapper(grid)
        self.channel = cdp.OFDMChannel(model, grid, return_channel=True)
        self.detectors = {
            "exact ML": cdp.OFDMMLDetector(
                "bit", "maxlog", grid, streams, "qam", bits, llr_clip=20
            ),
            "K-best": ofdm.KBestDetector("bit", STREAMS, 64, grid, streams, "qam", bits),
            "LMMSE": ofdm.LinearDetector("lmmse", "bit", "maxlog", grid, streams, "qam", bits),
        }

    def send(self):
        sent = self.source([SLOTS, 1, STREAMS, self.block_length // 2])
        return sent, self.to_grid(self.mapper(self.encoder(sent)))


def block_error_rates(link, detect, decode):
    """For each detector, on the same channels and noise."""
    failed = {name: [] for name in link.detectors}
    for _ in range(BATCHES):
        sent, x = link.send()
        y, h = link.channel(x, link.no)
        for name, timing in detect.items():
            llrs = timing.call.func(y, h, 0 * link.no, link.no)
            failed[name].append(harness.to_numpy(decode.call.func(llrs) != sent).any(-1))
    return {name: np.mean(blocks) for name, blocks in failed.items()}


def run(bits, snr_db):
    link = Link(bits, snr_db)
    x = link.send()[1]
    inputs = *link.channel(x, link.no), 0 * link.no, link.no
    llrs = link.detectors["exact ML"](*inputs)
    stages = [(link.send,), (link.channel, x, link.no), (link.decoder, llrs)]
    stages += [(detector, *inputs) for detector in link.detectors.values()]
    # PyTorch's compiler takes many minutes over the decoder, and XLA cannot run the tree search.
    skip = ["compile", None, "compile", "XLA", None, None]
    send, channel, decode, *timings = race(*stages, rounds=3, skip=skip)
    detect = dict(zip(link.detectors, timings, strict=True))
    rates = block_error_rates(link, detect, decode)
    for name, timing in detect.items():
        seconds = [stage.seconds for stage in (send, channel, timing, decode)]
        milliseconds = [f"{1e3 * each:.0f}" for each in (*seconds, sum(seconds))]
        print_row(f"{2**bits}-QAM, {snr_db:g} dB", name, f"{rates[name]:.2f}", *milliseconds)


if __name__ == "__main__":
    config.seed = 1
    print(harness.describe_machine())
    print_header(
        f"Block error rate of {SLOTS * BATCHES * STREAMS} blocks, and ms for {SLOTS} slots",
        *("case", "detector", "block errors", "send", "channel", "detect", "decode", "whole link"),
    )
    for case in CASES:
        run(*case)
