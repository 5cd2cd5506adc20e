"""Figures 1 to 3 of van Zelst, "A Compact Representation of Spatial Correlation in MIMO Radio
Channels", with the paper's numbers beside the computed ones."""

import common
import numpy as np
from sionna.phy import config
from tqdm import tqdm

import cdp_channel as cdp
from cdp_channel import layers


def hermitian(*upper):
    matrix = np.zeros((4, 4), complex)
    matrix[np.triu_indices(4, 1)] = upper
    return np.eye(4) + matrix + matrix.conj().T


# The measured matrices, (21) and (22).
TX = hermitian(
    -0.45 + 0.53j, 0.37 - 0.22j, 0.19 + 0.21j, -0.35 - 0.02j, 0.02 - 0.27j, -0.10 + 0.54j
)
RX = hermitian(
    -0.13 - 0.62j, -0.49 + 0.23j, 0.15 + 0.28j, -0.13 - 0.52j, -0.38 + 0.12j, 0.02 - 0.61j
)


def channel(r_tx=0.0, r_rx=0.0, size=4, **matrices):
    profile = cdp.CorrelationDelayProfile([0.0], [1.0], r_tx, r_rx)
    return cdp.CDPChannel(profile, num_rx_ant=size, num_tx_ant=size, precision="double", **matrices)


def correlation(model, side):
    return common.to_numpy(model.cov_mat_space(side))


def averages(model, layer, snrs, draws):
    """The layer's mean at each SNR over `draws` channels."""
    batch, total = min(draws, 50_000), np.zeros(len(snrs))
    evaluate = common.graph(lambda h, snr: layer(h, snr_db=snr))
    for _ in tqdm(range(draws // batch), type(layer).__name__, leave=False):
        h = model(batch, 1, 1.0)[0][:, 0, :, 0, :, 0, 0]
        total += [common.to_numpy(evaluate(h, common.tensor(snr))).mean() for snr in snrs]
    return total / (draws // batch)


def figure_1(axes):
    grid = np.linspace(0, 1, 41)
    for size in (2, 3, 4):
        values = [np.linalg.det(correlation(channel(r, size=size), "tx")).real for r in grid]
        axes.plot(grid, values, label=f"{size} antennas")
    axes.set(title="Figure 1", xlabel="Coefficient r_tx", ylabel="det R_tx")


def figure_2(axes, models, draws):
    snrs = np.arange(0.0, 31, 5)
    print("\nErgodic capacity, bit/s/Hz\n" + f"{'SNR dB':14}", *(f"{snr:7g}" for snr in snrs))
    for (name, model), style in zip(models.items(), ("o", "-", ":"), strict=True):
        rates = averages(model, layers.Capacity(), snrs, draws)
        print(f"{name:14}", *(f"{rate:7.3f}" for rate in rates))
        axes.plot(snrs, rates, style, label=name)
    axes.set(title="Figure 2", xlabel=common.SNR_LABEL, ylabel="Ergodic capacity (bit/s/Hz)")


def figure_3(axes, models, draws):
    snrs, fine = np.arange(0.0, 16, 2.5), np.arange(0.0, 21)
    print("\nBPSK bit error rate of MLD\n" + f"{'SNR dB':14}", *(f"{snr:8g}" for snr in snrs))
    for (name, model), marker, line in zip(models.items(), "o+", ("-", "--"), strict=True):
        rates = averages(model, layers.MLDBitErrorRate("bpsk", seed=1), snrs, draws)
        print(f"{name:14}", *(f"{rate:8.2e}" for rate in rates))
        (marks,) = axes.semilogy(
            snrs, [r or np.nan for r in rates], marker, fillstyle="none", label=f"{name}, simulated"
        )
        matrices = correlation(model, "tx"), correlation(model, "rx")
        bound = cdp.ber_union_bound(*matrices, "bpsk", fine, pep="chernoff")
        axes.semilogy(fine, bound, line, color=marks.get_color(), label=f"{name}, bound (23)")
    axes.set(
        title="Figure 3", xlabel=common.SNR_LABEL, ylabel="BPSK bit error rate", ylim=(1e-5, 1)
    )


def main():
    options = common.parser(__file__, __doc__).parse_args()
    config.seed = 1
    draws = 2000 if options.short else 400_000
    by_capacity, by_errors = cdp.match_capacity(TX, RX), cdp.match_ber(TX, RX, "bpsk")
    rows = [
        ("det R_tx", 0.2372, np.linalg.det(TX).real),
        ("det R_rx", 0.2796, np.linalg.det(RX).real),
        ("r_tx for capacity", 0.6172, by_capacity[0]),
        ("r_rx for capacity", 0.5883, by_capacity[1]),
        ("r_rx for error rate", 0.6172, by_errors[1]),
        ("r_tx for error rate, BPSK", 0.38, by_errors[0]),
        ("r_tx for error rate, QPSK", "", cdp.match_ber(TX, RX, "qpsk")[0]),
        ("r_tx for error rate, 16-QAM", "", cdp.match_ber(TX, RX, "qam16")[0]),
    ]
    print(f"{'':28} {'paper':>7} {'computed':>9}")
    for name, printed, computed in rows:
        print(f"{name:28} {printed:>7} {computed:9.4f}")
    print("The paper swaps the two ends in section IV, and names no modulation. See docs/paper.md.")

    figure, axes = common.new_figure(3)
    measured = {"measured": channel(tx_corr_mat=TX, rx_corr_mat=RX)}
    figure_1(axes[0])
    figure_2(
        axes[1], {**measured, "model": channel(*by_capacity), "uncorrelated": channel()}, draws
    )
    figure_3(axes[2], {**measured, "model": channel(*by_errors)}, draws)
    for panel in axes:
        panel.legend(fontsize="small")
    common.save(figure, options.plot)


if __name__ == "__main__":
    main()
