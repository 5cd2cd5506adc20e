"""Tap tables in the shapes that standards, papers and scripts give them."""

import numpy as np
import openpyxl
import pytest

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile

EXPECTED = Profile([0, 200e-9, 800e-9], 10 ** (np.array([0, -0.9, -4.9]) / 10))
ROWS = "0,0\n200,-0.9\n800,-4.9\n"


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "taps.txt").write_text(text, "utf-8")
        return cdp.load_profile(tmp_path / "taps.txt", **options)

    return load


def assert_close(found, expected):
    for name in ("delays", "powers", "k_factor", "r_rx"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "| **Delay** (ns) | `power_db` |\n|:---|---:|\n| 0 | 0 |\n| 200 | -0.9 |\n| 800 | -4.9 |",
        f"```csv\ndelay_ns,power_db\n{ROWS}```",
        "Pedestrian B\nTap;1;2;3\nDelay (µs);0;0,2;0,8\nPower (dB);0;-0,9;-4,9\n",
        "delay_ns,power_db,power_lin\n0,0,0.47\n200,-0.9,0.38\n800,-4.9,0.15\n",
        f"delay_ns,power_db\n{ROWS}Total,3.3\nThese are from the standard, annex 2\n",
        '{"name": "B", "delays_us": [0, 0.2, 0.8], "powers_db": [0, -0.9, -4.9], "r_rx": 0}',
        '{"taps": [{"delay_ns": 0, "gain_db": 0}, {"delay_ns": 200, "gain_db": -0.9},'
        ' {"gain_db": -4.9, "delay_ns": 800}]}',
        "delay_ns,power_db,Doppler spectrum\n" + ROWS.replace("\n", ",Classic\n"),
    ],
)
def test_shapes(load, text):
    assert_close(load(text), EXPECTED)


def test_normalised_delays_take_a_spread(load):
    text = "Normalized delay,Power in [dB]\n0,0\n2,-0.9\n8,-4.9"
    assert_close(load(text, delay_spread=1e-7), EXPECTED)
    with pytest.raises(ValueError, match="needs a delay_spread"):
        load(text)
    with pytest.raises(ValueError, match="delay_spread=1e-07 is for a table of normalised"):
        load(f"delay_ns,power_db\n{ROWS}", delay_spread=1e-7)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("0,8,LOS path\n0,2,Rayleigh\n9,1,Rayleigh", Profile([0, 9e-9], [10, 1], k_factor=[4, 0])),
        ("0,8,specular\n,2,\n9,1,", Profile([0, 9e-9], [10, 1], k_factor=[4, 0])),
        ("0,2,NLOS\n9,1,LOS", Profile([0, 9e-9], [2, 1], k_factor=[0, np.inf])),
    ],
)
@pytest.mark.parametrize("title", ["Fading distribution", "Type"])
def test_a_line_of_sight_becomes_a_k_factor(load, title, rows, expected):
    assert_close(load(f"delay_ns,power_lin,{title}\n{rows}"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("delay_ns,power_db,Fading\n0,0,Rice", "row 2 is a Rician tap.*k_factor_db"),
        ("delay_ns,power_db,LOS\n0,0,1\n5,0,0", "row 2 is a Rician tap"),
        ("delay_ns,power_db,Fading\n0,0,Nakagami", "row 2.*Rayleigh, LOS or Rice.*Nakagami"),
        ("delay_ns,power_db,power_lin\n0,0,1\n5,-3,0.7", "row 3.*disagree"),
        ("delay_ns,power_db\n0,0\nNote: more below\n5,-3", "row 3"),
        ("Model,delay_ns,power_db\nA,0,0\nB,0,0", "'Model'.*several profiles"),
        ('{"delays_ns": [0, 1], "powers_db": [0]}', "one length"),
    ],
)
def test_what_would_change_a_tap_is_refused(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("delay_ns,power_db,Doppler (Hz)\n0,0,70", r"'Doppler \(Hz\)' is left out"),
        ("delay_ns,power_db,AoA\n0,0,-30", "'AoA' is left out"),
    ],
)
def test_what_a_profile_cannot_hold_gets_a_warning(load, text, message):
    with pytest.warns(UserWarning, match=message):
        assert load(text) == Profile([0], [1])


def test_a_k_factor_in_a_note_is_refused_unless_a_column_gives_it(load):
    note = "\nNOTE: The first tap is Ricean with K1 = 13.3 dB"
    with pytest.raises(ValueError, match=r"Ricean.*column such as k_factor_db"):
        load("delay_ns,power_db\n0,0" + note)
    assert load("delay_ns,power_db,k_factor_db\n0,0,10" + note).k_factor == pytest.approx(10)
    assert load("delay_ns,power_db\n0,0\nNote: no line of sight") == Profile([0], [1])


def test_json_lines_are_called_by_their_name(tmp_path):
    (tmp_path / "p.json").write_text('{"delay_ns": 0, "power_db": 0}\n' * 2)
    with pytest.raises(ValueError, match="JSON Lines"):
        cdp.load_profile(tmp_path / "p.json")


def test_text_in_a_workbook_is_as_doubtful_as_in_a_csv(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "taps.xlsx"
    for row in (["delay_ns", "power_db"], [1.125, "-1,5"]):
        book.active.append(row)
    book.save(path)
    assert cdp.load_profile(path).delays == [1.125e-9]
    book.active["A2"] = "1.125"
    book.save(path)
    with pytest.raises(ValueError, match="decimals or thousands"):
        cdp.load_profile(path)


@pytest.mark.parametrize("between", ["", "\n", "\nStreet:\n\n", "\nTable 2: the street\n"])
@pytest.mark.parametrize(
    "table",
    [
        "| Tap | Delay (ns) | Power (dB) |\n|---|---|---|\n| 1 | 0 | 0 |\n| 2 | 50 | -4 |\n",
        "delay_ns,power_db\n0,0\n50,-4\n",
        "Delay;Power\nns;dB\n0;0\n50;-4,5\n",
        "delay power\n0ns 0dB\n50ns -4dB\n",
    ],
)
def test_a_second_table_is_named(tmp_path, table, between):
    (tmp_path / "taps.txt").write_text(table)
    assert cdp.load_profile(tmp_path / "taps.txt").num_taps == 2
    (tmp_path / "taps.txt").write_text(table + between + table.replace("50", "700"))
    with pytest.raises(ValueError, match="two tables, with their headers in rows 1 and"):
        cdp.load_profile(tmp_path / "taps.txt")
