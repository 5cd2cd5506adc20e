"""A sweep of a channel, or through a precoder."""

import csv

import numpy as np
import pytest
import reference

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile

TAPS = Profile([0, 1e-7], [0.7, 0.3], [0.9j, 0.4], [0.9, 0.5j], [2, 0])
W = np.array([[0.6, 0.0], [0.8j, 0.6], [0.0, -0.8]])
SURE = {"confidence": 1 - 6e-7}  # Five standard errors.


def assert_is_that_of(result, h, snr_db):
    half = (result["ergodic_capacity_high"] - result["ergodic_capacity_low"]).item() / 2
    reference.assert_mean(cdp.capacity(h, snr_db), result["ergodic_capacity"].item(), half)
    errors = reference.counted_errors(
        np.random.default_rng(0), h, cdp.constellation("qpsk"), snr_db
    )
    reference.assert_mean(errors, result["ber"].item(), (result["ber_high"] - result["ber"]).item())


@pytest.mark.parametrize(
    "link",
    [
        {"num_rx_ant": 2, "num_tx_ant": 2, "rx_corr_mat": [[2, 0.9j], [-0.9j, 0.5]], "gain_db": -4},
        {"num_rx_ant": 2, "num_tx_ant": 2, "los_matrix": [[1, 1], [1, -1]]},
        {"rx_array": cdp.Panel(1, 1, reference.CROSS), "num_tx_ant": 2},
    ],
    ids=["matrices", "ray", "panel"],
)
def test_a_channel_brings_its_antennas_matrices_and_gain(link, tmp_path):
    source = cdp.Ensemble([TAPS, TAPS.replace(r_tx=0.99)])
    result = cdp.sweep(cdp.CDPChannel(source, **link), 10, **SURE)
    assert_is_that_of(
        result, cdp.sample_cir(source, 40_000, **link, seed=0)[0].sum((1, 3, 5, 6)), 10
    )
    result.save(tmp_path / "r.json")
    assert cdp.sweep(**cdp.SweepResult.load(tmp_path / "r.json").settings) == result


def test_channels_that_cannot_be_swept_together_are_refused():
    two, four = (cdp.TDL("A", 1e-7, 3.5e9, num_rx_ant=n) for n in (2, 4))
    for profiles, options, message in [
        ([two, four], {}, "num_rx_ant=2 conflicts with a channel"),
        (two, {"num_tx_ant": 3}, "num_tx_ant=3 conflicts with a channel"),
        (cdp.CDPChannel(TAPS, num_tx=2), {}, "one link"),
    ]:
        with pytest.raises(ValueError, match=message):
            cdp.sweep(profiles, 10, **options)


def test_a_precoder_acts_on_counting_and_on_importance_sampling(tmp_path):
    result = cdp.sweep(TAPS, 10, num_rx_ant=4, precoder=W, **SURE)
    h = cdp.sample_cir(TAPS, 40_000, num_rx_ant=4, num_tx_ant=3, seed=0)[0].sum((1, 3, 5, 6))
    assert_is_that_of(result, h @ W, 10)
    assert result["bits"] == 4 * result["draws"]
    low = cdp.sweep(TAPS, 40, num_rx_ant=6, precoder=W, relative_error=0.1, **SURE)
    assert low["ber_low"] < low["ber_union_bound"] < low["ber_high"] < 1e-12
    assert low["ber_union_bound"] == pytest.approx(
        cdp.mean_union_bound(TAPS, "qpsk", 40, 6, precoder=W)
    )
    low.save(tmp_path / "r.json")
    assert cdp.sweep(**cdp.SweepResult.load(tmp_path / "r.json").settings) == low


def test_a_precoder_that_changes_the_power_is_said():
    with pytest.warns(UserWarning, match="divide it by 2"):
        cdp.sweep(TAPS, 10, num_rx_ant=1, precoder=2 * W, max_draws=10)
    with pytest.raises(ValueError, match=r"shape \[N_t, streams\], got \(3,\)"):
        cdp.sweep(TAPS, 10, num_rx_ant=1, precoder=W[:, 0])


def test_too_many_streams_name_the_way_on():
    with pytest.raises(ValueError, match="--modulation none") as error:
        cdp.sweep(TAPS, 10, num_rx_ant=4, num_tx_ant=64)
    assert "KBest" not in str(error.value)


def test_qam4096_has_a_name():
    result = cdp.sweep(
        TAPS, 90, num_rx_ant=2, num_tx_ant=1, modulation="4096-QAM", relative_error=0.1, **SURE
    )
    rate = reference.one_stream_ber(cdp.constellation("qam4096"), *reference.branches(TAPS, 2), 90)
    assert result["ber_low"] < rate < result["ber_high"]


@pytest.mark.parametrize("name", ["a;=2+2;", 'a;"=1', "a, @x", "a; -1"])
def test_no_part_of_a_name_starts_a_formula(name, tmp_path):
    cdp.sweep({name: TAPS}, 0, num_rx_ant=1, num_tx_ant=1, max_draws=10).save(tmp_path / "r.csv")
    lines = (tmp_path / "r.csv").read_text().splitlines()[2:]
    for delimiter in ";,":
        cells = next(csv.reader(lines, delimiter=delimiter, quoting=csv.QUOTE_NONE))
        assert not [cell for cell in cells if cell.strip(' "').startswith(tuple("=@+-"))]
