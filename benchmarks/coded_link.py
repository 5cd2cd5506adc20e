"""Whole coded links on a correlated channel, beside Sionna's. Prints Markdown tables.

Each stage of a link runs in its fastest mode, and the link's time is their sum.
"""

import harness
import numpy as np
from harness import print_header, print_row, race
from sionna.phy import channel, config, mapping, mimo, ofdm
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import cdp_channel as cdp

SLOTS, RECEIVE_ANTENNAS, CORRELATION = 8, 4, 0.7
# Each SNR, in decibels, is one at which about a tenth of the best receiver's blocks fail.
ESTIMATED_SNR = 15.0
KNOWN_SNRS = {4: 18.0, 6: 25.5, 8: 31.5}  # By the bits of a symbol.
# PyTorch's compiler takes many minutes over the encoder and the decoder.
LDPC_SKIPS = "compile"


class Link:
    """What all links share: QAM, LDPC at a rate of 1/2, and TDL-A at 300 ns and 10 m/s."""

    def __init__(self, grid, bits, snr_db):
        self.grid, self.num_streams = grid, int(grid.num_streams_per_tx)
        self.streams = mimo.StreamManagement(np.ones((1, 1), int), self.num_streams)
        self.block_length = int(grid.num_data_symbols) * bits
        self.no = harness.tensor(np.float32(self.num_streams / 10 ** (snr_db / 10)))
        self.encoder = LDPC5GEncoder(self.block_length // 2, self.block_length)
        self.decoder = LDPC5GDecoder(self.encoder)
        self.source, self.mapper = mapping.BinarySource(), mapping.Mapper("qam", bits)
        self.to_grid = ofdm.ResourceGridMapper(grid)
        self.lmmse = ofdm.LinearDetector("lmmse", "bit", "maxlog", grid, self.streams, "qam", bits)

    def models(self):
        """Sionna's TDL and ours, with the same correlation on every tap."""
        options = {
            "min_speed": 10.0,
            "num_rx_ant": RECEIVE_ANTENNAS,
            "num_tx_ant": self.num_streams,
            "rx_corr_mat": channel.exp_corr_mat(CORRELATION, RECEIVE_ANTENNAS),
            "tx_corr_mat": channel.exp_corr_mat(CORRELATION, self.num_streams),
        }
        return [kind("A", 300e-9, 3.5e9, **options) for kind in (TDL, cdp.TDL)]

    def send(self):
        sent = self.source([SLOTS, 1, self.num_streams, self.block_length // 2])
        return sent, self.to_grid(self.mapper(self.encoder(sent)))


def rerun(timing, *args):
    """A stage that was timed, in the same mode, on other inputs."""
    return timing.call.func(*args)


def failed_blocks(decode, llrs, sent):
    return harness.to_numpy(rerun(decode, llrs) != sent).any(-1)


def milliseconds(*stages):
    """The cells of each stage, and of their sum."""
    seconds = [stage.seconds for stage in stages]
    return [f"{1e3 * each:.0f}" for each in (*seconds, sum(seconds))]


def in_frequency(library, model, grid):
    return library.OFDMChannel(model, grid)


def in_time(library, model, grid):
    """From a resource grid to a resource grid, through time samples."""
    block = library.TimeChannel(model, grid.bandwidth, grid.num_time_samples)
    first_lag, _ = channel.time_lag_discrete_time_channel(grid.bandwidth)
    modulate = ofdm.OFDMModulator(grid.cyclic_prefix_length)
    demodulate = ofdm.OFDMDemodulator(grid.fft_size, first_lag, grid.cyclic_prefix_length)
    return lambda x, no: demodulate(block(modulate(x), no))


def channels(batches=12):
    """Only the channel is swapped. Two 16-QAM streams, with pilots and Sionna's LMMSE receiver."""
    print_header(
        f"Block error rate of {SLOTS * batches * 2} blocks, and ms for {SLOTS} slots",
        *("domain", "channel", "block errors", "send", "channel", "receive", "decode", "link"),
    )
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    grid = ofdm.ResourceGrid(14, 256, 30e3, 1, 2, cyclic_prefix_length=36, **pilots)
    link = Link(grid, 4, ESTIMATED_SNR)
    estimate = ofdm.LSChannelEstimator(grid, "lin")

    def receiver(y, no):
        return link.lmmse(y, *estimate(y, no), no)

    for domain, make in {"frequency": in_frequency, "time": in_time}.items():
        blocks = [make(*side, grid) for side in zip((channel, cdp), link.models(), strict=True)]
        x = link.send()[1]
        y = blocks[1](x, link.no)
        stages = [(link.send,), (link.decoder, receiver(y, link.no)), (receiver, y, link.no)]
        stages += [(block, x, link.no) for block in blocks]
        skip = [LDPC_SKIPS, LDPC_SKIPS, None, None, None]
        send, decode, receive, *timings = race(*stages, rounds=3, skip=skip)
        for name, timing in zip(("Sionna's", "ours"), timings, strict=True):
            failed = []
            for _ in range(batches):
                sent, x = link.send()
                llrs = rerun(receive, rerun(timing, x, link.no), link.no)
                failed.append(failed_blocks(decode, llrs, sent))
            cells = milliseconds(send, timing, receive, decode)
            print_row(domain, name, f"{np.mean(failed):.2f}", *cells)


def receivers(batches=24):
    """Our channel and exact ML, against Sionna's channel with K-best and with LMMSE.

    Four streams and a known channel. The errors of all three are counted on the same draws.
    """
    print_header(
        f"Block error rate of {SLOTS * batches * 4} blocks, and ms for {SLOTS} slots",
        *("case", "detector", "block errors", "send", "channel", "detect", "decode", "link"),
    )
    grid = ofdm.ResourceGrid(4, 48, 30e3, num_streams_per_tx=4)
    for bits, snr_db in KNOWN_SNRS.items():
        link = Link(grid, bits, snr_db)
        their_block, our_block = (
            library.OFDMChannel(model, grid, return_channel=True)
            for library, model in zip((channel, cdp), link.models(), strict=True)
        )
        qam = grid, link.streams, "qam", bits
        detectors = {
            "exact ML": cdp.OFDMMLDetector("bit", "maxlog", *qam, llr_clip=20),
            "K-best": ofdm.KBestDetector("bit", 4, 64, *qam),
            "LMMSE": link.lmmse,
        }
        x = link.send()[1]
        inputs = *our_block(x, link.no), 0 * link.no, link.no
        stages = [(link.send,), (link.decoder, detectors["exact ML"](*inputs))]
        stages += [(block, x, link.no) for block in (their_block, our_block)]
        stages += [(detector, *inputs) for detector in detectors.values()]
        skip = [LDPC_SKIPS, LDPC_SKIPS, None, None, "XLA", None, None]  # XLA has no tree search.
        send, decode, theirs, ours, *detect = race(*stages, rounds=3, skip=skip)

        failed = []
        for _ in range(batches):
            sent, x = link.send()
            inputs = *our_block(x, link.no), 0 * link.no, link.no
            failed.append([failed_blocks(decode, rerun(each, *inputs), sent) for each in detect])
        rates = np.mean(failed, (0, 2, 3, 4))
        rows = zip(detectors, rates, (ours, theirs, theirs), detect, strict=True)
        for name, rate, block, timing in rows:
            cells = milliseconds(send, block, timing, decode)
            print_row(f"{2**bits}-QAM, {snr_db:g} dB", name, f"{rate:.2f}", *cells)


if __name__ == "__main__":
    config.seed = 1
    harness.main(__doc__, channels, receivers)
