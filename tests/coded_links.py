"""Real coded links for `sweep_link`. Each function gives a `make_link` and its channel."""

import numpy as np
from keras import ops
from sionna.phy import mapping, mimo, nr, ofdm
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from stack import tensor

import cdp_channel as cdp


def ofdm_link(grid, bits, receiver, compile_link, iterations=20):
    """QAM and an LDPC code of rate 1/2, with one block on each stream.

    `receiver` is "lmmse" or "ml" for a known channel, or "estimated" for LS estimates and LMMSE.
    """
    num_streams, length = int(grid.num_streams_per_tx), int(grid.num_data_symbols) * bits
    qam = grid, mimo.StreamManagement(np.ones((1, 1), int), num_streams), "qam", bits

    def make_link(channel):
        encoder = LDPC5GEncoder(length // 2, length)
        decoder = LDPC5GDecoder(encoder, num_iter=iterations)
        source, mapper = mapping.BinarySource(), mapping.Mapper("qam", bits)
        to_grid = ofdm.ResourceGridMapper(grid)
        send = cdp.OFDMChannel(channel, grid, return_channel=True)
        estimate = ofdm.LSChannelEstimator(grid, "lin") if receiver == "estimated" else None
        if receiver == "ml":
            detect = cdp.OFDMMLDetector("bit", "maxlog", *qam, llr_clip=20)
        else:
            detect = ofdm.LinearDetector("lmmse", "bit", "maxlog", *qam)

        def link(batch_size, snr_db):
            no = num_streams * 10 ** (-snr_db / 10)
            sent = source([batch_size, 1, num_streams, length // 2])
            y, h = send(to_grid(mapper(encoder(sent))), no)
            known = estimate(y, no) if estimate else (h, 0 * no)
            return sent, decoder(detect(y, *known, no))

        return compile_link(link)

    return make_link


def correlated_tdl(num_rx_ant, num_tx_ant):
    """TDL-A at 300 ns and 10 m/s, with a correlation of 0.7 at both ends."""
    antennas = {"num_rx_ant": num_rx_ant, "num_tx_ant": num_tx_ant}
    return cdp.TDL("A", 300e-9, 3.5e9, min_speed=10.0, **antennas, r_rx=0.7, r_tx=0.7)


def estimated_link(compile_link, num_rx_ant=4, num_streams=2):
    """16-QAM on 14 × 256 resource elements, with LS estimates and LMMSE."""
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    grid = ofdm.ResourceGrid(14, 256, 30e3, 1, num_streams, cyclic_prefix_length=36, **pilots)
    return ofdm_link(grid, 4, "estimated", compile_link), correlated_tdl(num_rx_ant, num_streams)


def ml_link(compile_link):
    """4×4 16-QAM on 4 × 48 resource elements, with exact ML on a known channel."""
    grid = ofdm.ResourceGrid(4, 48, 30e3, num_streams_per_tx=4)
    return ofdm_link(grid, 4, "ml", compile_link), correlated_tdl(4, 4)


def small_ml_link(compile_link):
    """2×2 16-QAM on three symbols of 24 subcarriers, with exact ML."""
    grid = ofdm.ResourceGrid(3, 24, 120e3, num_streams_per_tx=2)
    return ofdm_link(grid, 4, "ml", compile_link, iterations=8), correlated_tdl(2, 2)


class Code:
    """An LDPC code of rate 1/2 on that many QAM symbols."""

    def __init__(self, num_symbols, bits):
        self.length = int(num_symbols) * bits // 2
        self.encode = LDPC5GEncoder(self.length, 2 * self.length, num_bits_per_symbol=bits)
        self.decode = LDPC5GDecoder(self.encode, num_iter=8, cn_update="minsum")
        self.source, self.map = mapping.BinarySource(), mapping.Mapper("qam", bits)
        self.demap = mapping.Demapper("maxlog", "qam", bits)

    def symbols(self, *shape):
        """Random bits, and their coded symbols."""
        bits = self.source([*shape, self.length])
        return bits, self.map(self.encode(bits))

    def decided(self, symbols, no):
        return self.decode(self.demap(symbols, no))


def header_link(compile_link):
    """16-QAM on 192 subcarriers, beside a header of one uncoded bit on three more."""

    def make_link(channel):
        send = cdp.OFDMChannel(channel, ofdm.ResourceGrid(1, 195, 60e3), return_channel=True)
        code, bpsk = Code(192, 4), mapping.Mapper("pam", 1)

        def link(batch_size, snr_db):
            no, header = 10 ** (-snr_db / 10), code.source([batch_size, 1])
            data, symbols = code.symbols(batch_size)
            x = ops.concatenate([bpsk(header)] * 3 + [symbols], 1)
            y, h = (ops.reshape(z, [batch_size, -1]) for z in send(x[:, None, None, None], no))
            matched = ops.sum(ops.real(ops.conj(h) * y)[:, :3], 1, keepdims=True)
            data_hat = code.decided((y / h)[:, 3:], no / abs(h[:, 3:]) ** 2)
            decided = [ops.cast(matched < 0, "float32"), data_hat]
            return ops.concatenate([header, data], 1), ops.concatenate(decided, 1)

        return compile_link(link)

    return make_link, cdp.TDL("C", 300e-9, 3.5e9)


def moving_pusch_link(compile_link, speed=14.0):
    """Sionna's PUSCH on one resource block. Its one DMRS ages, which leaves an error floor."""

    def make_link(channel):
        settings = nr.PUSCHConfig()
        settings.carrier.subcarrier_spacing, settings.carrier.n_size_grid = 30, 1
        settings.tb.mcs_index = 7
        transmitter = nr.PUSCHTransmitter(settings)
        receiver = nr.PUSCHReceiver(transmitter)
        send = cdp.OFDMChannel(channel, transmitter.resource_grid)

        def link(batch_size, snr_db):
            no = 10 ** (-snr_db / 10)
            x, sent = transmitter(batch_size)
            return sent, receiver(send(x, no), no)

        return compile_link(link)

    return make_link, cdp.TDL("C", 100e-9, 3.5e9, min_speed=speed, num_rx_ant=4, r_rx=0.3)


def precoded_link(compile_link):
    """Two QPSK layers through a fixed precoder on four antennas, with LS estimates and LMMSE."""
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [0]}
    grid = ofdm.ResourceGrid(5, 24, 60e3, num_streams_per_tx=2, **pilots)
    streams = mimo.StreamManagement(np.ones((1, 1), int), 2)
    beams = np.exp(0.5j * np.pi * np.outer(np.arange(4), [0, 1])).astype("complex64") / 2

    def make_link(channel):
        code, to_grid = Code(grid.num_data_symbols, 2), ofdm.ResourceGridMapper(grid)
        send, estimate = cdp.OFDMChannel(channel, grid), ofdm.LSChannelEstimator(grid, "lin")
        equalise, precoder = ofdm.LMMSEEqualizer(grid, streams), tensor(beams)[:, :, None, None]

        def link(batch_size, snr_db):
            no = 2 * 10 ** (-snr_db / 10)
            bits, symbols = code.symbols(batch_size, 1, 2)
            layers = to_grid(symbols)[:, :, None]
            y = send(precoder[:, 0] * layers[:, :, :, 0] + precoder[:, 1] * layers[:, :, :, 1], no)
            return bits, code.decided(*equalise(y, *estimate(y, no), no))

        return compile_link(link)

    return make_link, cdp.TDL("A", 100e-9, 3.5e9, num_rx_ant=4, num_tx_ant=4, r_rx=0.5, r_tx=0.5)


def two_user_link(compile_link):
    """A near user sends 16-QAM and a far one QPSK, to four antennas with LMMSE."""
    grid = ofdm.ResourceGrid(3, 24, 60e3, num_tx=2)
    streams = mimo.StreamManagement(np.ones((1, 2), int), 1)

    def make_link(channel):
        codes, to_grid = [Code(72, bits) for bits in (4, 2)], ofdm.ResourceGridMapper(grid)
        send = cdp.OFDMChannel(channel, grid, return_channel=True)
        equalise = ofdm.LMMSEEqualizer(grid, streams)

        def link(batch_size, snr_db):
            no = 10 ** (-snr_db / 10)
            bits, symbols = zip(*(code.symbols(batch_size, 1, 1) for code in codes), strict=True)
            y, h = send(to_grid(ops.concatenate(symbols, 1)), no)
            x, variance = equalise(y, h, 0 * no, no)
            decided = [
                c.decided(x[:, k : k + 1], variance[:, k : k + 1]) for k, c in enumerate(codes)
            ]
            return ops.concatenate(bits, 3), ops.concatenate(decided, 3)

        return compile_link(link)

    profile = cdp.CorrelationDelayProfile.standard("TDL-A", 100e-9, r_rx=0.5)
    return make_link, cdp.CDPChannel(profile, num_rx_ant=4, num_tx=2, gain_db=[0, -5])


def harq_link(compile_link, batch_size=128):
    """A block of 16-QAM that is sent twice on a track, 4 ms apart, and whose LLRs are added."""
    grid = ofdm.ResourceGrid(2, 36, 60e3)

    def make_link(channel):
        track, code = channel.continuous(batch_size), Code(72, 4)
        send = cdp.OFDMChannel(track, grid, return_channel=True)

        def received(x, no):
            y, h = (ops.reshape(z, [batch_size, -1]) for z in send(x, no))
            track.advance(4e-3 - 2 / 60e3)
            return code.demap(y / h, no / abs(h) ** 2)

        def link(batch_size, snr_db):
            bits, symbols = code.symbols(batch_size)
            x, no = ops.reshape(symbols, [batch_size, 1, 1, 2, 36]), 10 ** (-snr_db / 10)
            return bits, code.decode(received(x, no) + received(x, no))

        return compile_link(link)

    return make_link, cdp.CDPChannel(
        cdp.CorrelationDelayProfile.standard("EPA"), max_doppler_frequency=70
    )
