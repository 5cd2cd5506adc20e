import json
import os
import re
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile

SAMPLES = Path(__file__).parents[1] / "samples"
CLEAN = "delay_ns,power_db,r_tx,r_rx\n0,0,0.3+0.4j,0.9\n30.5,-3.5,-0.2,0.5\n"
EXPECTED = Profile([0, 30.5e-9], [1, 10**-0.35], [0.3 + 0.4j, -0.2], [0.9, 0.5])


@pytest.fixture
def load(tmp_path):
    def load(content, name="taps.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return cdp.load_profile(tmp_path / name)

    return load


COEFFICIENTS = st.complex_numbers(max_magnitude=1)
TAPS = st.tuples(
    st.floats(0, 1e-3), st.floats(1e-30, 1e4), COEFFICIENTS, COEFFICIENTS, st.floats(0)
)


@pytest.mark.parametrize("suffix", [".json", ".csv"])
@given(taps=st.lists(TAPS, min_size=1, max_size=4), normalize=st.booleans())
def test_saving_loses_nothing(tmp_path, suffix, taps, normalize):
    profile, path = Profile(*zip(*taps, strict=True), normalize=normalize), tmp_path / f"p{suffix}"
    cdp.save_profile(profile, path)
    assert cdp.load_profile(path) == profile


@pytest.mark.parametrize("suffix", [".json", ".csv"])
def test_numbers_that_look_like_thousands_and_the_nominal_spread_survive(tmp_path, suffix):
    for profile in (
        Profile([0], [1.125], k_factor=2.125, normalize=False),
        Profile.standard("D", 1e-7),
    ):
        cdp.save_profile(profile, tmp_path / f"p{suffix}")
        loaded = cdp.load_profile(tmp_path / f"p{suffix}")
        assert loaded == profile
        assert cdp.CDPChannel(loaded).delay_spread == cdp.CDPChannel(profile).delay_spread


@pytest.mark.parametrize(("name", "newer"), [("profile_v1.json", 4), ("profile_v1.csv", 3)])
def test_format_1_opens_and_a_newer_one_is_refused(load, name, newer):
    expected = Profile(
        [0, 3e-8], [2, 0.5], [0.3 + 0.4j, -0.2], [1, 0], [np.inf, 1.5], normalize=False
    )
    text = (SAMPLES / name).read_text()
    assert load(text, name) == expected
    text = text.replace("version 1", f"version {newer}")
    text = text.replace('"version": 1', f'"version": {newer}')
    with pytest.raises(ValueError, match=rf"version {newer}, which is newer.*Upgrade"):
        load(text, name)


@pytest.mark.parametrize("name", ["profile_v2.json", "profile_v2.csv", "profile_v3.json"])
def test_the_later_formats_open(name):
    expected = Profile([0, 3e-8], [3, 1], 0.5, r_rx_vertical=[0.1j, 0], xpr=[np.inf, 0.5])
    assert cdp.load_profile(SAMPLES / name) == expected


@pytest.mark.parametrize(("name", "version"), [("p.json", "3"), ("p.csv", "2")])
def test_the_newest_format_is_written(tmp_path, name, version):
    cdp.save_profile(Profile([0], [1]), tmp_path / name)
    assert re.search(r"version\W+(\d)", (tmp_path / name).read_text())[1] == version


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"power": 0.25', '"power": "0.25"', r"got `str` - at `\$.taps\[1\].power`"),
        ('"power": 0.25', '"power": true', r"got `bool` - at `\$.taps\[1\].power`"),
        ('"power": 0.25', '"power": NaN', "powers must be finite"),
        ('"power": 0.25', '"power": 1' + 400 * "0", r"taps\[1\].power"),
        ('"power": 0.25', '"power": 0.25, "gain": 2', r"unknown field `gain` - at `\$.taps\[1\]`"),
        ('"xpr": 0.5', '"xpr": NaN', "xpr must be"),
        ('"taps"', '"paths": true, "taps"', r"unknown field `r_tx`"),
        ('"taps"', '"antennas": [2, 2], "taps"', r"missing required field `factor`"),
    ],
    ids=lambda text: text[:24],
)
def test_a_changed_file_names_its_field(load, old, new, message):
    with pytest.raises(ValueError, match=message):
        load((SAMPLES / "profile_v3.json").read_text().replace(old, new), "p.json")


def test_a_table_may_hold_the_fields_for_panels(load):
    profile = load("delay_ns,power_db,XPR (dB),r_rx_v,vertical corr tx\n0,0,10,0.5,0.2i")
    assert profile == Profile([0], [1], xpr=10, r_rx_vertical=0.5, r_tx_vertical=0.2j)
    with pytest.raises(ValueError, match=r"XPD.*not clear.*xpr_db"):
        load("delay_ns,power_db,XPD\n0,0,10")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    resource = pytest.importorskip("resource")
    path, limits = tmp_path / "p.json", resource.getrlimit(resource.RLIMIT_FSIZE)
    cdp.save_profile(EXPECTED, path)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError):
            cdp.save_profile(Profile.standard("TGn-F"), path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert cdp.load_profile(path) == EXPECTED and os.listdir(tmp_path) == ["p.json"]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp1251"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(load, encoding, newline):
    text = "Delay (µs);Power [dB];r_tx;r_rx\n0;0;0,3+0,4i;0,9\n0,0305;–3,5;-0,2;0,5\n"
    assert load(text.replace("\n", newline).encode(encoding)) == EXPECTED


@given(st.lists(st.integers(1, 99), min_size=1, max_size=30), st.sampled_from("–−"))
def test_utf_8_with_many_typographic_minus_signs_is_read_as_utf_8(load, tenths, minus):
    rows = "".join(f"{tap}\t{minus}{level / 10}\n" for tap, level in enumerate(tenths))
    expected = 10 ** (-np.array(tenths) / 100)
    powers = load(f"Delay (µs)\tPower [dB]\n{rows}").powers
    np.testing.assert_allclose(powers, expected / expected.sum())


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , ").replace("+", " + ").replace("-", "−"),
        CLEAN.replace(",", "   "),
        "# " + CLEAN.replace(",", " "),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").rstrip(),
        "Delay profile, power in dB\n\n" + CLEAN.replace("\n", "\n,,,\n") + "# measured in May\n",
        '"Office, 5" screen\n' + CLEAN,
        CLEAN.replace("\n", ",\n"),
        "Tap,R RX,Notes,POWER DB,r-tx,Excess delay [ns]\n"
        '1,0.9,"a, b",0,0.3+j0.4,0\n2,.5,,-3.5,-0.2,30.5',
        'delay_ns,power_db,r_tx,r_rx\n0,0,"(0,3+0,4j)","0,9"\n"30,5","-3,5","-0,2","0,5"',
        CLEAN.replace("\n", "\n[ns],(dB),-,-\n", 1),
        "delay,power,r_tx,r_rx\nns,dB,,\n" + CLEAN.split("\n", 1)[1],
        "delay,power,r_tx,r_rx\n0 ns,0 dB,0.3+0.4j,0.9\n0.0305 us,-3.5dB,-0.2,0.5",
        "delay_s,power_db,r_tx_re,r_tx_im,r_rx,K,delay spread\n"
        "0,0,.3,.4,.9,,7\n3.05E-8,-3.5,-.2,0,.5,,7",
    ],
)
def test_tables_as_people_type_them(load, text):
    assert load(text) == EXPECTED


def test_k_factors_and_linear_powers(load):
    profile = load("delay_ns,power,K (dB)\n0,0.6,10\n5,0.2,\n9,0.2,inf\n9,0,-inf")
    assert profile == Profile(
        [0, 5e-9, 9e-9, 9e-9], [0.6, 0.2, 0.2, 0], k_factor=[10, 0, np.inf, 0]
    )
    with pytest.warns(UserWarning, match="'K' has no unit and is read as linear"):
        assert load("delay_ns,power_db,K\n0,0,13.3").k_factor == [13.3]


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "taps.xlsx"
    book.active.append(["Read me"])
    sheet = book.create_sheet("taps")
    for row in (
        ["Lab"],
        [],
        [None, "Delay (ns)", "Power [dB]", "r_tx", "r_rx"],
        [1, 0, 0, "0.3+0.4i", 0.9],
        [2, 30.5, "−3,5", -0.2, 0.5],
    ):
        sheet.append(row)
    book.save(path)
    assert cdp.load_profile(path) == EXPECTED
    sheet["C5"] = "=-7/2"
    book.save(path)
    with pytest.raises(ValueError, match=r"row 5.*never calculated"):
        cdp.load_profile(path)
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(ValueError, match="sheets"):
        cdp.load_profile(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("delay,power_db\n0,0\n30,-3", "column 'delay' needs a unit"),
        ("Delays,power_db\n0,0\n1e-8,-3", "column 'Delays' needs a unit"),
        ("Delay (samples),power_db\n0,0", r"'Delay \(samples\)' is not clear"),
        ("Delay (?s),power_db\n0,0", "is not clear"),
        ("delay_ns,power\n0,0\n30,-3", "row 3, column 'power'.*dB"),
        ("delay_ns,delay_us,power_db\n0,0,0", "both give delays"),
        ("delay_ns,power_db,correlation\n0,0,0.5", "'correlation' is not clear"),
        ("delay_ns,power_db,r_tx,r_rx,r_tx phase\n0,0,0.5,0,90", "'r_tx phase' is not clear"),
        ("delay_ns,power_db,r_tx\n0,0,0.5\n5,0,", "row 3, column 'r_tx'"),
        ("delay_ns,power_db,r_tx\n0,0,1.5", "row 2.*at most 1"),
        ("delay_ns,power_db\n0,0\n30,-3,5", "row 3 has 3 cells"),
        ("delay_ns\tpower_db\n0\t-0.5\n1,090\t-7", "row 3.*decimals or thousands"),
        ("delay_ns;power_db\n0;-0,5\n1.090;-7", "row 3.*decimals or thousands"),
        ("delay_ns,power_db\n0,0\n#N/A,-3", "row 3"),
        ("delay_ns,power_db\n0,0\n1 0,-3", "row 3"),
        ("delay_ns,power_db\n0,nan", "row 2"),
        ("delay_ns,power_db\n0,3.6-", "row 2"),
        ("delay_ns,power_db\n0,3.6)dB", "row 2"),
        ("delay_ns,power_db\nus,dB\n0,0", "'delay_ns us' is not clear"),
        ("delay_ns,power_db\n5 us,0", "header's unit"),
        ("delay_s,power_db\n30,0", "below one second"),
        ("delay_ns,power_db\n", "rows of taps"),
        ("0,0\n30,-3", "no header"),
        ("", "empty"),
        ("delay_ns,power_db\n0,\x1b[2J", r"\\x1b"),
        ('{"format": "other"}', "format"),
        ('{"format": "cdp-channel profile", "version": 1, "taps": [', "truncated"),
        (
            json.dumps({"format": "cdp-channel profile", "version": 1, "taps": [{"delay_s": 0}]}),
            r"`power`.*taps\[0\]",
        ),
        pytest.param("0" * (2**23 + 1), "at most 8,388,608 bytes", id="too large"),
    ],
)
def test_what_is_ambiguous_is_named(load, text, message):
    with pytest.raises(ValueError, match=rf"taps\.csv: .*{message}"):
        load(text)


@pytest.mark.filterwarnings("ignore:.*read as linear")
@given(st.integers(0, len(CLEAN)), st.binary(max_size=4))
def test_damage_gives_a_profile_or_one_line(load, position, junk):
    try:
        assert load(CLEAN.encode()[:position] + junk + CLEAN.encode()[position + 1 :]).num_taps <= 3
    except ValueError as error:
        assert str(error).isprintable()
