"""Real coded links for `sweep_link`. Each function gives a `make_link` and its channel."""

import numpy as np
from sionna.phy import channel as sionna_channel
from sionna.phy import mapping, mimo, nr, ofdm
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import cdp_channel as cdp


def ofdm_link(grid, bits, receiver, compile_link, library=cdp, iterations=20):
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
        send = library.OFDMChannel(channel, grid, return_channel=True)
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


def small_link(compile_link, library=sionna_channel):
    """2×2 QPSK on 6 × 24 resource elements with LMMSE, on a ray and a falling correlation."""
    grid = ofdm.ResourceGrid(6, 24, 60e3, num_streams_per_tx=2)
    model = cdp.TDL(
        "D", 300e-9, 3.5e9, max_speed=30.0, num_rx_ant=2, num_tx_ant=2, r_rx=cdp.decay(0.8, 0.1)
    )
    return ofdm_link(grid, 2, "lmmse", compile_link, library, iterations=8), model


def small_ml_link(compile_link, num_symbols=3):
    """2×2 16-QAM on a few symbols of 24 subcarriers, with exact ML."""
    grid = ofdm.ResourceGrid(num_symbols, 24, 120e3, num_streams_per_tx=2)
    return ofdm_link(grid, 4, "ml", compile_link, iterations=8), correlated_tdl(2, 2)


def pusch_link(compile_link):
    """Sionna's PUSCH on three resource blocks, with two layers and its own estimates."""

    def make_link(channel):
        settings = nr.PUSCHConfig()
        settings.carrier.subcarrier_spacing, settings.carrier.n_size_grid = 30, 3
        settings.num_antenna_ports = settings.num_layers = 2
        settings.dmrs.dmrs_port_set = [0, 2]
        settings.symbol_allocation, settings.tb.mcs_index = [0, 5], 9
        transmitter = nr.PUSCHTransmitter(settings)
        receiver = nr.PUSCHReceiver(transmitter)
        send = cdp.OFDMChannel(channel, transmitter.resource_grid, normalize_channel=True)

        def link(batch_size, snr_db):
            no = 2 * 10 ** (-snr_db / 10)
            x, sent = transmitter(batch_size)
            return sent, receiver(send(x, no), no)

        return compile_link(link)

    return make_link, cdp.TDL(
        "C", 100e-9, 3.5e9, min_speed=1.0, num_rx_ant=2, num_tx_ant=2, r_rx=0.5
    )
