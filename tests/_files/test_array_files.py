import pickle
import struct
import subprocess
import sys

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import gaussian
from scipy.io import savemat

import cdp_channel as cdp

H = gaussian(np.random.default_rng(0), 5, 3, 2, 4)


def save_v73(path, variables):
    """As MATLAB does: a header block, reversed axes and compound complex numbers."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            data = np.atleast_2d(value).T
            if np.iscomplexobj(data):
                data = np.rec.fromarrays([data.real, data.imag], names="real,imag")
            file.create_dataset(name, data=data).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "h.npy": lambda path, v: np.save(path, np.asfortranarray(v["H"])),
    "h.npz": lambda path, v: np.savez_compressed(path, **v),
    "v5.mat": savemat,
    "v7.mat": lambda path, v: savemat(path, v, do_compression=True),
    "v73.mat": save_v73,
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    path = tmp_path / request.param
    WRITERS[request.param](path, {"H": H.transpose(1, 2, 3, 0), "f": np.arange(4.0)})
    return path


def test_every_format_gives_the_same_channel(saved):
    assert cdp.load_array(saved).shape == (3, 2, 4, 5)
    assert (cdp.load_array(saved, axes="rx, tx, subcarrier, snapshot") == H).all()


def test_a_truncated_file_gets_one_line(saved):
    data = saved.read_bytes()
    for size in (0, 3, 130, len(data) // 2, len(data) * 3 // 4):
        saved.write_bytes(data[:size])
        with pytest.raises(ValueError, match=saved.name) as caught:
            cdp.load_array(saved)
        assert str(caught.value).isprintable()


def test_variables_and_axes(tmp_path):
    path = tmp_path / "h.mat"
    savemat(path, {"A": H[:, :, 0, 0], "B": H, "note": "text", "s": {"x": 1}})
    assert cdp.load_array(path, "A", axes=["subcarrier", "snapshot", "tx"]).shape == (3, 1, 1, 5)
    for options, message in [
        ({}, r"which array.*'A' \(5, 3\), 'B'"),
        ({"variable": "C"}, "one of 'A'.*got 'C'"),
        ({"variable": "s"}, "MATLAB struct"),
        ({"variable": "B", "axes": "rx,tx"}, r"axes.*\(5, 3, 2, 4\)"),
        ({"variable": "B", "axes": "rx,rx,tx,tap"}, "once"),
        ({"variable": "B", "axes": "time"}, "snapshot"),
    ]:
        with pytest.raises(ValueError, match=message):
            cdp.load_array(path, **options)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], object))
    np.savez(tmp_path / "b.npz", h=np.array([{}], object))
    (tmp_path / "c.npy").write_bytes(pickle.dumps(H))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(ValueError, match="never loaded"):
            cdp.load_array(tmp_path / name)


def test_a_declared_size_is_checked_before_reading(tmp_path):
    with h5py.File(tmp_path / "big.mat", "w", userblock_size=512) as file:
        file.create_dataset("H", (10**6, 10**6), "f8", chunks=True)
    with pytest.raises(ValueError, match=r"at most 4 GiB.*\(1000000, 1000000\)"):
        cdp.load_array(tmp_path / "big.mat")
    with open(tmp_path / "big.npy", "wb") as file:
        header = {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="declares the shape"):
        cdp.load_array(tmp_path / "big.npy")


def test_a_damaged_type_tag_is_refused_before_scipy_reads_it(tmp_path):
    path = tmp_path / "h.mat"
    savemat(path, {"H": np.ones((2, 3))})
    path.write_bytes(path.read_bytes().replace(b"\x09\0\0\0\x30\0\0\0", b"\xee\0\0\0\x30\0\0\0"))
    with pytest.raises(ValueError, match="damaged"):
        cdp.load_array(path)


def cells_of(items):
    cells = np.empty((len(items), 1), object)
    for index, item in enumerate(items):
        cells[index, 0] = item
    return cells


def save_hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        for name, value in datasets.items():
            file[f"run/{name}"] = value


def save_v73_cells(path):
    save_v73(path, {f"#refs#/{index}": h for index, h in enumerate(H)})
    with h5py.File(path, "r+") as file:
        references = [[file[f"#refs#/{index}"].ref for index in range(len(H))]]
        file.create_dataset("csi", data=references, dtype=h5py.ref_dtype)


def save_v73_users(path):
    """`data{1}.user{k}.channel`, with the position of each user beside it."""
    fields = {f"#refs#/{index}/channel": h for index, h in enumerate(H)}
    save_v73(path, fields | {f"#refs#/{index}/loc": np.ones(3) for index in range(len(H))})
    with h5py.File(path, "r+") as file:
        users = [[file[f"#refs#/{index}"].ref] for index in range(len(H))]
        file.create_dataset("#refs#/site/user", data=users, dtype=h5py.ref_dtype)
        file.create_dataset("data", data=[[file["#refs#/site"].ref]], dtype=h5py.ref_dtype)


def tagged(kind, *parts):
    data = b"".join(parts)
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def variable(kind, shape, name, data):
    head = tagged(6, struct.pack("<II", kind, 0)), tagged(5, struct.pack("<2i", *shape))
    return tagged(14, *head, tagged(1, name), data)


def save_after(path, first):
    savemat(path, {"H": H})
    data = path.read_bytes()
    path.write_bytes(data[:128] + first + data[128:])


A_STRING = tagged(
    14,
    tagged(6, struct.pack("<II", 17, 0)),
    *(tagged(1, text) for text in (b"s", b"MCOS", b"string")),
    variable(13, (1, 1), b"", tagged(6, bytes(4))),
)
AS_SAVED = {
    "parts.npz": lambda p: np.savez(p, csi_re=H.real, csi_im=H.imag),
    "parts.mat": lambda p: savemat(p, {"RealH": H.real, "ImagH": H.imag}),
    "plain.h5": lambda p: save_hdf5(p, H=H, f=np.arange(4)),
    "parts.h5": lambda p: save_hdf5(p, real=H.real, imag=H.imag),
    "struct.mat": lambda p: savemat(p, {"a": {"b": {"H": H, "note": "x"}}}, do_compression=True),
    "cells.mat": lambda p: savemat(p, {"t": 0.5, "csi": cells_of(H)}),
    "structs.mat": lambda p: savemat(p, {"log": cells_of([{"csi": h, "rssi": 3} for h in H])}),
    "cells73.mat": save_v73_cells,
    "users73.mat": save_v73_users,
    "crowded.mat": lambda p: savemat(p, {**{f"A{i}": np.eye(2) for i in range(14)}, "H": H}),
    "object.mat": lambda p: save_after(p, A_STRING),
}


@pytest.mark.parametrize("name", AS_SAVED)
def test_channels_as_people_save_them(tmp_path, name):
    AS_SAVED[name](tmp_path / name)
    np.testing.assert_array_equal(cdp.load_array(tmp_path / name), H, strict=True)


def test_cells_within_structs_have_their_names_and_may_not_hold_themselves(tmp_path):
    save_v73_users(path := tmp_path / "h.mat")
    assert cdp.load_array(path, "data.user.loc").shape == (5, 1, 3)
    with h5py.File(path, "r+") as file:
        file["data"][0, 0] = file["data"].ref
    with pytest.raises(ValueError, match="levels deep"):
        cdp.load_array(path, "data")


def test_axes_for_parts_and_symbols(tmp_path):
    np.save(tmp_path / "h.npy", np.stack([H.real, H.imag])[..., None, :] * np.ones((2, 1)))
    found = cdp.load_array(tmp_path / "h.npy", axes="part,snapshot,rx,tx,symbol,subcarrier")
    np.testing.assert_array_equal(found, H.repeat(2, 0))
    with pytest.raises(ValueError, match="part must hold two real parts, got 5"):
        cdp.load_array(tmp_path / "h.npy", axes="snapshot,part,rx,tx,symbol,subcarrier")


def test_whole_doubles_stay_doubles(tmp_path):
    save_after(tmp_path / "h.mat", variable(6, (1, 2), b"k", tagged(2, bytes([3, 200]))))
    np.testing.assert_array_equal(
        cdp.load_array(tmp_path / "h.mat", "k"), [[3.0, 200]], strict=True
    )


def test_cells_that_cannot_be_read_are_never_passed_over(tmp_path):
    path = tmp_path / "h.mat"
    savemat(path, {"t": 0.5, "csi": cells_of([H[0], H[0, 0]])})
    for options, message in (({}, "which array"), ({"variable": "csi"}, "differ in shape")):
        with pytest.raises(ValueError, match=message):
            cdp.load_array(path, **options)
    save_after(path, variable(1, (2**20, 2**20), b"huge", b""))
    with pytest.raises(ValueError, match="over 1,000,000 cells"):
        cdp.load_array(path, "huge")


@given(st.integers(128, 900), st.binary(min_size=1, max_size=2))
def test_a_damaged_struct_gives_numbers_or_one_line(tmp_path, position, junk):
    path = tmp_path / "h.mat"
    savemat(path, {"log": cells_of([{"csi": h[0], "note": "x"} for h in H])})
    data = path.read_bytes()
    path.write_bytes(data[:position] + junk + data[position + len(junk) :])
    try:
        assert cdp.load_array(path).size <= H.size
    except ValueError as error:
        assert str(error).isprintable()


def test_numbered_groups_are_stacked_in_the_order_of_their_numbers(tmp_path):
    values = np.arange(12 * 6).reshape(12, 2, 3) * (1 + 2j)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        for index, each in enumerate(values):
            file[f"run_1/snap{index}/H_re"], file[f"run_1/snap{index}/H_im"] = each.real, each.imag
            file[f"run_1/snap{index}/paths"] = np.ones((2, 1 + index % 3))
            file[f"run_1/snap{index}/odd"] = np.ones((1 + index % 2, 1 + index % 3))
    np.testing.assert_array_equal(cdp.load_array(tmp_path / "h.h5", "run_1.H"), values)
    paths = cdp.load_array(tmp_path / "h.h5", "run_1/paths")
    assert paths.shape == (12, 2, 3) and (paths[:, 0].sum(1) == 1 + np.arange(12) % 3).all()
    with pytest.raises(ValueError, match="shapes differ on more than one axis"):
        cdp.load_array(tmp_path / "h.h5", "run_1.odd")
    with pytest.raises(ValueError, match=r"which array to read: 'run_1.H' \(12, 2, 3\)"):
        cdp.load_array(tmp_path / "h.h5")


def test_only_lists_of_paths_are_filled_up_with_zeros(tmp_path):
    runs = {"H_0": np.ones((5, 2), complex), "H_1": np.ones((3, 2), complex)}
    np.savez(tmp_path / "h.npz", **runs)
    with pytest.raises(ValueError, match="lengths differ, from 3 to 5"):
        cdp.load_array(tmp_path / "h.npz", "H")
    np.savez(tmp_path / "h.npz", **runs, tau_0=np.ones(5), tau_1=np.ones(3))
    assert cdp.load_array(tmp_path / "h.npz", "H").sum((1, 2)).tolist() == [10, 6]


def test_numbered_variables_are_stacked_only_when_asked_for(tmp_path):
    np.savez(tmp_path / "h.npz", H=np.ones((3, 4)), f1=np.zeros(4), f2=np.ones(4))
    assert cdp.load_array(tmp_path / "h.npz").shape == (3, 4)
    assert cdp.load_array(tmp_path / "h.npz", "f").tolist() == [[0] * 4, [1] * 4]


@pytest.mark.skipif(sys.platform != "linux", reason="it needs a limit on memory, and sparse files")
@pytest.mark.parametrize("is_limited_first", [True, False])
def test_a_sound_file_that_exceeds_the_memory_is_not_called_damaged(tmp_path, is_limited_first):
    np.lib.format.open_memmap(tmp_path / "h.npy", "w+", np.complex64, (400_000, 1000))
    np.save(tmp_path / "small.npy", np.ones(3))
    limit = "resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))"
    steps = [limit, "cdp.load_array('small.npy')"][:: 1 if is_limited_first else -1]
    program = "\n".join(["import resource, cdp_channel as cdp", *steps, "cdp.load_array('h.npy')"])
    run = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    message = run.stderr.splitlines()[-1]
    assert "TooLargeError: h.npy" in message and "memory" in message and "damaged" not in message
