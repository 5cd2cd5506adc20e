import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel import decay


def test_powers_are_normalised_unless_told_not_to():
    assert Profile([0, 1e-8], [3, 1]).powers.tolist() == [0.75, 0.25]
    kept = Profile([0, 1e-8], [3, 1], normalize=False)
    assert kept.powers.tolist() == kept.replace(r_tx=0.5).powers.tolist() == [3, 1]


def test_a_profile_cannot_be_changed():
    delays = np.array([0, 1e-8])
    profile = Profile(delays, [1, 1], r_tx=0.5j)
    delays[1] = 5e-8
    assert profile.delays[1] == 1e-8
    with pytest.raises(ValueError):
        profile.powers[0] = 1
    with pytest.raises(AttributeError, match="replace"):
        profile.r_tx = 0


def test_copies_are_equal_and_changed_ones_are_not():
    profile = Profile.standard("TDL-D", 1e-7, r_rx=decay(0.9j, 0.1))
    assert len({profile, copy.deepcopy(profile), pickle.loads(pickle.dumps(profile))}) == 1
    assert profile.replace(r_tx=0.5) != profile == profile.replace()
    assert "13 taps (1 Rician)" in repr(profile)


@pytest.mark.parametrize(
    ("shape", "expected"), [("linear", [0.8, 0.2, 0.5]), ("exponential", [0.8, 0.2, 0.4])]
)
def test_decay_follows_delay_and_not_tap_index(shape, expected):
    profile = Profile([1e-8, 5e-8, 3e-8], [1, 1, 1], r_tx=decay(0.8, 0.2, shape))
    np.testing.assert_allclose(profile.r_tx, expected)
    assert Profile([0], [1], r_tx=decay(0.8, 0.2, shape)).r_tx == [0.8]


@given(st.floats(1e-9, 1e-6), st.floats(0.02, 50))
def test_an_exponential_profile_has_the_spread_asked_for(spacing, ratio):
    profile = Profile.exponential(spacing * ratio, spacing)
    assert profile.rms_delay_spread == pytest.approx(spacing * ratio, rel=1e-9, abs=0)
    np.testing.assert_allclose(np.diff(np.log(profile.powers), 2), 0, atol=1e-9)


@given(st.floats(-10, 10), st.sampled_from([np.complex64, np.complex128]))
def test_a_unit_coefficient_survives_rounding(angle, dtype):
    profile = Profile([0], [1], r_tx=dtype(np.exp(1j * angle)))
    assert abs(profile.r_tx[0]) == pytest.approx(1)
    assert profile.replace() == profile


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Profile([0], [1], r_tx=1.01), "r_tx.*at most 1.*1.01"),
        (lambda: Profile([0, 0], [1, 1], r_rx=[0, 0.8 + 0.8j]), "r_rx.*tap 1"),
        (lambda: Profile([0], [1], r_rx=np.nan), "r_rx.*finite"),
        (lambda: Profile([np.nan], [1]), "delays.*finite"),
        (lambda: Profile([0], [np.nan]), "powers.*finite"),
        (lambda: Profile([0], [1], k_factor=np.nan), "k_factor.*nan"),
        (lambda: Profile([0, 1e-8], [0, -3]), "powers.*-3.0 at tap 1.*decibels"),
        (lambda: Profile([0, 1e-8], [0, 0]), "powers.*zero"),
        (lambda: Profile([0, 1e-8], [1]), "powers.*2 delays"),
        (lambda: Profile([0, 1e-8], [1, 1], r_tx=[0, 0, 0]), "r_tx.*2 delays"),
        (lambda: Profile([0, 30], [1, 1]), "delays.*seconds.*30"),
        (lambda: Profile([-1e-9], [1]), "delays"),
        (lambda: Profile([], []), "delays"),
        (lambda: Profile(["0"], [1]), "delays.*real numbers"),
        (lambda: Profile([0], [1j]), "powers.*real numbers"),
        (lambda: Profile([0], [1]).replace(rtx=0), "rtx"),
        (lambda: Profile.standard("TDL-A", 100), "delay_spread.*seconds.*100"),
        (lambda: Profile.standard("TDL-A"), "needs a delay_spread"),
        (lambda: Profile.standard("TDL-Z", 1e-7), "TDL-A, TDL-B.*TGn-F.*TDL-Z"),
        (lambda: Profile.standard("EPA", 1e-7), "delay_spread.*conflicts.*EPA"),
        (lambda: Profile.standard("EPA", los=True), "los.*conflict"),
        (lambda: Profile.exponential(50, 1e-8), "delay_spread.*seconds"),
        (lambda: Profile.exponential(1e-3, 1e-9), "10,000 taps"),
        (lambda: decay(0.9, 0, "exponential"), "exponential"),
        (lambda: decay(2, 0), "first.*at most 1"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
