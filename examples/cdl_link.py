"""A coded 8×4 uplink over CDL-C down to 1e-5: moving, at rest, and on the CDL's profile.

The profile keeps each cluster's covariance, and makes its taps Gaussian. The two curves at rest
show whether that is enough in the rare fades.
"""

import common
from sionna.phy import mapping, mimo, ofdm
from sionna.phy.channel.tr38901 import AntennaArray
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import cdp_channel as cdp

CARRIER, STREAMS = 3.5e9, 4
PILOTS = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [1]}
GRID = ofdm.ResourceGrid(4, 24, 30e3, num_streams_per_tx=STREAMS, **PILOTS)


def make_cdl(speed, kind=cdp.CDL):
    terminal = AntennaArray(1, 2, "dual", "VH", "omni", CARRIER)
    station = AntennaArray(1, 4, "dual", "cross", "38.901", CARRIER)
    return kind("C", 100e-9, CARRIER, terminal, station, "uplink", min_speed=speed, max_speed=speed)


def make_link(model):
    """Four QPSK streams with LDPC at a rate of 1/2, least-squares estimates and LMMSE."""
    streams = mimo.StreamManagement([[1]], STREAMS)
    length = int(GRID.num_data_symbols)
    encoder = LDPC5GEncoder(length, 2 * length)
    decoder = LDPC5GDecoder(encoder, num_iter=8, cn_update="minsum")
    source, mapper = mapping.BinarySource(), mapping.Mapper("qam", 2)
    to_grid, channel = ofdm.ResourceGridMapper(GRID), cdp.OFDMChannel(model, GRID)
    estimate = ofdm.LSChannelEstimator(GRID, "lin")
    detect = ofdm.LinearDetector("lmmse", "bit", "maxlog", GRID, streams, "qam", 2)

    def link(batch_size, snr_db):
        no = STREAMS * 10 ** (-snr_db / 10)
        bits = source([batch_size, 1, STREAMS, length])
        y = channel(to_grid(mapper(encoder(bits))), no)
        return bits, decoder(detect(y, *estimate(y, no), no))

    return common.graph(link, xla=True)


def main():
    options = common.parser(__file__, __doc__).parse_args()
    at_rest = make_cdl(0.0)
    channels = {
        "CDL at 20 m/s": make_cdl(20.0),
        "CDL at rest": at_rest,
        "its profile at rest": cdp.CDPChannel(at_rest.profile),
    }
    effort = {"snr_db": [5, 11, 17, 23], "relative_error": 0.4, "max_examples": 10_000}
    if options.short:
        effort = {"snr_db": [5, 11], "batch_size": 4, "max_examples": 4}
    result = cdp.sweep_link(make_link, channels, progress=True, **effort)
    print(result)

    figure, axes = common.new_figure()
    cdp.plots.error_rate(result, axes).set_xlabel("SNR without the antennas' gain (dB)")
    axes.set_title("Coded 8×4 uplink, QPSK, CDL-C")
    common.save(figure, options.plot)


if __name__ == "__main__":
    main()
