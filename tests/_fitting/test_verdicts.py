"""Verdicts and causes on random measurements, judged by a reference in plain NumPy."""

import pytest
import random_fits


def assert_clean(seeds):
    outcomes = [random_fits.clean_outcome(seed) for seed in seeds]
    assert max(max(errors.values()) for _, is_ok, errors in outcomes if is_ok) <= 1
    # At a rate of 2 %, more than 3 of 32 are flagged once in 300 runs.
    assert sum(not is_ok for _, is_ok, _ in outcomes) <= 1 + len(seeds) // 16


@pytest.mark.slow
def test_an_ok_fit_has_the_true_delay_spread_selectivity_and_capacity():
    assert_clean(range(0, 16, 3))


@pytest.mark.slow
def test_the_same_on_every_mapping_and_form():
    assert_clean(range(16, 48))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2 * len(random_fits.FAULTS)))
def test_a_warning_names_the_true_cause_or_none(seed):
    """Some faults leave data that could be a channel. The next test needs a warning."""
    assert random_fits.faulty_outcome(seed)[1] != "another cause"


@pytest.mark.slow
def test_a_warning_names_a_plain_fault():
    offset = list(random_fits.FAULTS).index("offset")
    assert random_fits.faulty_outcome(offset) == ("offset", "its cause")
