import struct
import zipfile
import zlib
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from airfl.optimizer import ProblemError, load_problem, save_problem

SIZES = [{}, {"tx": 1}, {"rx": 1, "tx": 1}, {"devices": 1}, {"elements": 0}, {"elements": 1}]
SIZES += [{"devices": 1, "rx": 1, "tx": 1, "elements": 1}, {"elements": 0, "tx": 1}]


def as_matlab(problem):
    """Give each array the shape that MATLAB would: two axes at least, and no trailing 1."""
    arrays = {key: np.atleast_2d(value) for key, value in vars(problem).items()}
    return {key: x[:, :, 0] if x.shape[2:] == (1,) else x for key, x in arrays.items()}


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for key, value in arrays.items():
            if value.size == 0:
                file[key] = np.array(value.shape, np.uint64)
                file[key].attrs["MATLAB_empty"] = np.uint8(1)
            elif np.iscomplexobj(value):
                file[key] = value.T.copy().view([("real", float), ("imag", float)])
            else:
                file[key] = value.T
            file[key].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def same(first, second):
    return all(np.array_equal(value, getattr(second, key)) for key, value in vars(first).items())


@pytest.mark.parametrize("sizes", SIZES)
def test_every_format_gives_the_problem_back(draw, tmp_path, sizes):
    problem = draw("blocked", 0, **{"elements": 5, **sizes})
    for name in ("own.npz", "own.h5", "own.MAT"):
        save_problem(problem, str(tmp_path / name))
    savemat(tmp_path / "v5.mat", {**as_matlab(problem), "note": "text"}, do_compression=True)
    save_v73(tmp_path / "v73.mat", as_matlab(problem))
    assert len(list(tmp_path.iterdir())) == 5
    for path in list(tmp_path.iterdir()):
        assert same(problem, load_problem(path)), path.name
        assert same(problem, load_problem(path.rename(tmp_path / "unnamed")))


def element(kind, content, order="<"):
    return struct.pack(f"{order}II", kind, len(content)) + content + bytes(-len(content) % 8)


def matlab_object(name, kind, compressed=False):
    """An opaque variable, as MATLAB writes a string or a table: flags, name, system and class."""
    texts = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    stored = element(14, element(6, struct.pack("<II", 17, 0)) + texts)
    packed = zlib.compress(stored)
    return struct.pack("<II", 15, len(packed)) + packed if compressed else stored


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_objects_are_passed_over_unless_they_have_a_keys_name(draw, tmp_path, compressed):
    problem, path = draw("blocked", 0), tmp_path / "p.mat"
    savemat(path, as_matlab(problem), do_compression=compressed)
    whole, note = path.read_bytes(), matlab_object("note", "string", compressed)
    path.write_bytes(whole[:128] + note + whole[128:] + note)
    assert same(problem, load_problem(path))
    path.write_bytes(whole + matlab_object("G", "gpuArray", compressed))
    with pytest.raises(ProblemError, match="G must be a full array of numbers, not a MATLAB gpuA"):
        load_problem(path)


@pytest.mark.parametrize("name", ["matlab-strings-v7.mat", "matlab-times-v7.mat"])
def test_a_problem_is_found_behind_objects_that_matlab_wrote(draw, tmp_path, shared, name):
    problem, path = draw("blocked", 0), tmp_path / "p.mat"
    save_problem(problem, path)
    path.write_bytes((shared / "real" / name).read_bytes() + path.read_bytes()[128:])
    assert same(problem, load_problem(path))


def test_a_big_endian_matlab_file_is_read(draw, tmp_path):
    problem, content = draw("blocked", 0), b"MATLAB 5.0".ljust(124) + b"\x01\x00MI"
    for key, value in as_matlab(problem).items():
        numbers = [value.real, value.imag] if np.iscomplexobj(value) else [value]
        parts = [(6, struct.pack(">II", 6 + 0x800 * (len(numbers) - 1), 0))]
        parts += [(5, np.array(value.shape, ">i4").tobytes()), (1, key.encode())]
        parts += [(9, part.astype(">f8").tobytes("F")) for part in numbers]
        content += element(14, b"".join(element(*part, ">") for part in parts), ">")
    (tmp_path / "p.mat").write_bytes(content)
    assert same(problem, load_problem(tmp_path / "p.mat"))


def test_the_integers_that_stand_for_an_object_in_v73_are_not_taken_for_values(draw, tmp_path):
    reference = np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32)
    save_v73(tmp_path / "p.mat", as_matlab(draw("six-devices", 0)) | {"var_d": reference})
    with h5py.File(tmp_path / "p.mat", "r+") as file:
        file["var_d"].attrs["MATLAB_class"] = np.bytes_("table")
    with pytest.raises(ProblemError, match=r"var_d must be .* not a MATLAB table"):
        load_problem(tmp_path / "p.mat")


def test_matlabs_empty_brackets_mean_no_ris(draw, tmp_path):
    empty = dict.fromkeys(("H_r", "G", "var_r", "var_g"), np.zeros((0, 0)))
    savemat(tmp_path / "p.mat", as_matlab(draw("no-ris", 0)) | empty)
    assert load_problem(tmp_path / "p.mat").H_r.shape == (3, 0, 2)


def test_a_problem_keeps_its_own_read_only_copy(draw):
    G = draw("blocked", 0).G.copy()
    problem = replace(draw("blocked", 0), G=G)
    G[:] = 0
    assert problem.G.all()
    assert not problem.G.flags.writeable


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"H_d": np.ones((3, 4))}, r"H_d must have shape \(K, N_r, N_t\)"),
        ({"H_r": np.ones((2, 64, 2))}, r"H_r must have shape .* \(3, M, 2\)"),
        ({"G": np.ones((4, 64))}, r"G must have shape .* \(64, 4\)"),
        ({"G": np.full((64, 4), np.nan)}, r"G holds NaN or infinity, first at index \[0, 0\]"),
        ({"var_d": [1e-9, -1e-9, 0]}, "var_d is a variance and cannot be negative"),
        ({"var_r": [1, 2]}, "var_r must have one value for each of the 3 devices"),
        ({"var_g": 1j}, "var_g must be real"),
        ({"noise": 0}, "noise must be above 0"),
        ({"noise": 1e-300}, "300 dB"),
        ({"sinr_min": -3.83}, "linear, not dB"),
        ({"p_max": [1, 1, 1]}, "p_max must be one number"),
        ({"p_gap": "small"}, "p_gap must hold numbers"),
        ({"p_gap": np.array([{}])}, "not Python objects"),
        ({"H_d": np.ones((257, 4, 2)), "H_r": np.ones((257, 64, 2))}, "257 devices; .* 256"),
        ({"H_r": np.ones((3, 4097, 2)), "G": np.ones((4097, 4))}, "the limit is 4096"),
    ],
)
def test_a_bad_value_is_named_with_its_file(draw, tmp_path, change, message):
    np.savez(tmp_path / "bad.npz", **vars(draw("blocked", 0)) | change)
    with pytest.raises(ProblemError, match=rf"bad\.npz: .*{message}"):
        load_problem(tmp_path / "bad.npz")


def test_a_huge_array_is_refused_from_its_header(tmp_path):
    shape = (10**4, 10**4, 10**4)
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("H_d", shape, complex, chunks=(1, 1, 1))
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as file, file.open("H_d.npy", "w") as member:
        header = {"descr": "<c16", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)
    for name in ("huge.h5", "huge.npz"):
        with pytest.raises(ProblemError, match="past the limits"):
            load_problem(tmp_path / name)


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".mat"])
def test_a_file_that_was_cut_short_is_called_damaged(draw, tmp_path, suffix):
    path = tmp_path / f"p{suffix}"
    save_problem(draw("blocked", 0), path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ProblemError, match="damaged"):
        load_problem(path)


def test_other_files_are_refused_with_the_reason(tmp_path):
    (tmp_path / "text.npz").write_text("H_d = 1")
    np.savez(tmp_path / "other.npz", H_d=np.ones((1, 1, 1)))
    reasons = {"text.npz": "not an .npz", "other.npz": "has no H_r, G", "absent": "No such file"}
    for name, reason in reasons.items():
        with pytest.raises(ProblemError, match=reason):
            load_problem(tmp_path / name)
