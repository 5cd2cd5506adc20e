"""Channel values in CSV and text files."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import cdp_channel as cdp

TABLE = np.array([[1 + 2j, -0.5 - 3e-4j, 4], [0.25j, 7 - 1j, -1e3 + 2j]])
SPELLINGS = {
    "Python": "1+2j,-0.5-3e-4j,4\n0.25j,7-1j,-1e3+2j\n",
    "MATLAB": "1+2i,-0.5-0.0003i,4+0i\r\n0+0.25i,7-1i,-1000+2i\r\n",
    "a display": "  1.0 + 2.0i  -0.5 - 0.0003i   4.0 + 0.0i\n  0 + 0.25i  7 - 1i  -1000 + 2i",
    "a spreadsheet": '\ufeffRun 3;;\n\n"1+2i";\u22120,5-0,0003i;4;\n;;\n0,25i;7-1i;-1000+2i;\n',
    "pandas": "0,1,2\n(1+2j),(-0.5-0.0003j),(4+0j)\n0.25j,(7-1j),(-1000+2j)\n",
    "pandas with its index": ",0,1,2\n0,(1+2j),(-0.5-0.0003j),(4+0j)\n1,0.25j,(7-1j),(-1000+2j)\n",
    "a column of text": "Monday,1+2j,-0.5-3e-4j,4\nTuesday,0.25j,7-1j,-1e3+2j\n",
    "remarks": "# 2 3\n1+2j\t-0.5-3e-4j\t4\n% second\n0.25j\t7-1j\t-1e3+2j\n",
}


@pytest.fixture
def load(tmp_path):
    def run(text, *variable, encoding="utf-8", **options):
        (tmp_path / "h.csv").write_bytes(text.encode(encoding))
        return cdp.load_array(tmp_path / "h.csv", *variable, **options)

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_gives_the_same_table(load, name, encoding):
    np.testing.assert_array_equal(load(SPELLINGS[name], encoding=encoding), TABLE, strict=True)


@given(
    arrays(complex, (2, 3), elements=st.complex_numbers(min_magnitude=3, max_magnitude=1e99)),
    st.sampled_from(" ,;\t"),
)
def test_what_numpy_writes_comes_back(tmp_path, values, delimiter):
    np.savetxt(tmp_path / "h.txt", values, delimiter=delimiter)
    found = cdp.load_array(tmp_path / "h.txt", axes="snapshot,subcarrier")
    np.testing.assert_array_equal(found[:, 0, 0], values)


def test_two_columns_are_two_parts_unless_a_header_says_otherwise(load):
    assert load("1,2\n3,-4\n").tolist() == load("re,im\n1,2\n3,-4\n").tolist() == [1 + 2j, 3 - 4j]
    for axes in ("tap", "tap,part"):
        assert load("1 2\n3 -4\n", axes=axes).tolist() == [[[[1 + 2j, 3 - 4j]]]]
    assert load("magnitude,phase\n1,2\n3,-4\n").tolist() == [[1, 2], [3, -4]]
    sweep = "f,H_real,H_imag\n1e9,1,2\n2e9,3,-4\n"
    assert load(sweep, "H").tolist() == [1 + 2j, 3 - 4j] and load(sweep, "f").tolist() == [1e9, 2e9]


@pytest.mark.parametrize(
    "text",
    [
        "FREQ_HZ,RE,IM\n1e9,1,2\n2e9,3,-4\n",
        "f;Re;im\nHz;V;V\n1e9;1;2\n2e9;3;-4\n",
        ",site,re,im\n0,roof,1,2\n1,roof,3,-4\n",
        "| date | real | imag |\n|---|---|---|\n| 2026-01-02 | 1 | 2 |\n| 2026-01-03 | 3 | -4 |\n",
    ],
)
def test_parts_are_found_beside_units_text_and_an_index(load, text):
    assert load(text).tolist() == [1 + 2j, 3 - 4j]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1+2j,3\n4,x\n", "line 2 must hold only numbers.*'x'"),
        ("l+2j,3,4\n4,5,6\n", r"line 1 must hold only numbers.*'l\+2j'"),
        ("1,2,3\n\n4,,6\n", "line 3 must hold only numbers.*''"),
        ("re,im\nn/a,2\n3,4\n", "line 2 must hold only numbers.*'n/a'"),
        ("(1),(2)\n3,4\n", r"line 1 must hold only numbers.*'\(1\)'"),
        ("freq_hz,re,im\n0,0.5,\n312500,-1.1,\n", "line 2 must hold only numbers.*''"),
        ("1,2\n#DIV/0!,4\n", "line 2 must hold only numbers"),
        ("1,2,3\n4,5\n", "line 2 must have 3 values.*got 2"),
        ("nothing here\n", "no line of numbers"),
    ],
)
def test_a_fault_is_named_with_its_line(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)
