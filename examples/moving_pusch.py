"""A precoded 5G uplink from a car: its error floor, and why its blocks fail at each SNR."""

import common
from sionna.phy import nr

import cdp_channel as cdp

SNRS_DB = 0, 3, 6, 9, 12, 18, 24


def make_link(model):
    """One layer through a precoder of the codebook. The receiver estimates from one DMRS."""
    settings = nr.PUSCHConfig()
    settings.carrier.subcarrier_spacing, settings.carrier.n_size_grid = 30, 1
    settings.num_antenna_ports, settings.precoding, settings.tpmi = 2, "codebook", 2
    settings.tb.mcs_index = 7  # QPSK at a rate of 0.51
    transmitter = nr.PUSCHTransmitter(settings)
    receiver = nr.PUSCHReceiver(transmitter)
    channel = cdp.OFDMChannel(model, transmitter.resource_grid)

    def link(batch_size, snr_db):
        no = 10 ** (-snr_db / 10)
        x, bits = transmitter(batch_size)
        return bits, receiver(channel(x, no), no)

    return common.graph(link, xla=True)


def main():
    options = common.parser(__file__, __doc__).parse_args()
    effort = {"batch_size": 4, "max_examples": 4} if options.short else {"max_examples": 20_000}
    model = cdp.TDL(
        "C", 100e-9, 3.5e9, min_speed=12.0, num_rx_ant=4, num_tx_ant=2, r_rx=0.3, r_tx=0.5
    )
    result = cdp.sweep_link(
        {"12 m/s": make_link}, model, SNRS_DB, relative_error=0.4, progress=True, **effort
    )
    print(result)  # The causes stand under the table.

    figure, axes = common.new_figure()
    cdp.plots.error_rate(result, axes).set_xlabel(common.SNR_LABEL)
    axes.set_title("Precoded PUSCH with one DMRS, 4×2, TDL-C")
    common.save(figure, options.plot)


if __name__ == "__main__":
    main()
