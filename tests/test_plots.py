import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel import plots

PROFILE = Profile([0, 1e-7, 2e-7], [1, 0.1, 0], r_tx=0.6j, r_rx=[0.9, 0.3, 0])
AWKWARD = r"_$\oops{$ <b>"


@pytest.fixture(scope="module")
def result():
    return cdp.sweep(
        {AWKWARD: Profile([0], [1])}, [80, 0, 10], num_rx_ant=2, num_tx_ant=1, max_draws=2000
    )


@pytest.fixture(scope="module")
def fit():
    return cdp.fit_cir(*cdp.sample_cir(PROFILE, 300, num_rx_ant=2, seed=0))


@pytest.mark.parametrize("name", plots.__all__)
def test_each_plot_takes_and_returns_axes_with_units(name, result, fit):
    subject, given = {"profile": PROFILE, "fit": fit}.get(name, result), Figure().add_subplot()
    assert getattr(plots, name)(subject, ax=given) is given
    ax = getattr(plots, name)(subject)
    assert ax.get_xlabel().endswith(")") and ax.get_ylabel().endswith(")")
    ax.figure.savefig(io.BytesIO())
    if subject is result:
        assert ax.get_legend().get_texts()[0].get_text().startswith(AWKWARD)
        assert ax.get_title() == "2 rx × 1 tx antennas, QPSK"


def test_the_plots_show_the_numbers(result, fit):
    left, right = plots.profile(PROFILE).figure.axes
    np.testing.assert_allclose(
        left.lines[0].get_xydata(), np.c_[[0, 100], 10 * np.log10(PROFILE.powers[:2])]
    )
    np.testing.assert_allclose([line.get_ydata() for line in right.lines], [[0.6, 0.6], [0.9, 0.3]])
    assert (
        plots.capacity(result).lines[0].get_ydata() == result["ergodic_capacity"][0, [1, 2, 0]]
    ).all()
    limits = next(line for line in plots.error_rate(result).lines if line.get_marker() == "v")
    assert limits.get_xydata().tolist() == [[80, result["ber_high"][0, 0]]]
    assert (plots.fit(fit).lines[1].get_ydata() == fit.model_capacity).all()
    with pytest.raises(ValueError, match=r"snr_db must be one of.*got 5"):
        plots.capacity_distribution(result, 5)
