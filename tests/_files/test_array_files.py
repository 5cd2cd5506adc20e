import pickle

import h5py
import numpy as np
import pytest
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
