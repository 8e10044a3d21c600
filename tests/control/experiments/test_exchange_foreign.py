"""Captures among other things: GNU Radio's headers, and the rest of a workspace."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io

from airfl.control import InputError
from airfl.control.traces.exchange.captures import read_capture
from airfl.control.traces.exchange.layout import Layout

PARTS = np.random.default_rng(0).integers(-99, 99, (600, 2, 2))  # Time, antenna, I and Q.
IQ = (PARTS @ [1, 1j]).T
TYPES = {"i1": 0, "<i2": 1, "<i4": 2, "<i8": 4, "<f4": 5, "<f8": 6}


def number(tag, form, value):
    return bytes([tag]) + struct.pack(form, value)


def dictionary(link=b"\x09", **items):
    entries = (b"\x07\x02" + struct.pack(">H", len(k)) + k.encode() + v for k, v in items.items())
    return b"".join(link + entry for entry in entries) + b"\x06"


def segment(
    values, at=0, kind="<f4", cplx=True, numbers=4, link=b"\x09", extra=None, rate=1e6, closed=True
):
    """Return a header with its extras, and the samples. `at` is its time in samples."""
    data, extras = values.astype(kind).tobytes(), dictionary(link, **extra or {})
    seconds, fraction = divmod(0.9999 + at / rate, 1)
    time = number(11, ">Q", 1_700_000_000 + int(seconds)) + number(4, ">d", fraction)
    header = dictionary(
        link,
        version=number(3, ">i", 0),
        rx_rate=number(4, ">d", rate),
        rx_time=b"\x0c\0\0\0\2" + time,
        size=number(3, ">i", numbers * np.dtype(kind).itemsize),
        type=number(3, ">i", TYPES[kind]),
        cplx=b"\x00" if cplx else b"\x01",
        strt=number(11, ">Q", 149 + len(extras)),
        bytes=number(11, ">Q", len(data) * closed),
    )
    assert len(header) == 149  # GNU Radio's METADATA_HEADER_SIZE
    return header + extras, data


@pytest.fixture(params=["inline", "detached"])
def record(request, tmp_path):
    def write(*segments, name="x.dat"):
        if request.param == "inline":
            (tmp_path / name).write_bytes(b"".join(header + data for header, data in segments))
        else:
            (tmp_path / name).write_bytes(b"".join(data for _, data in segments))
            (tmp_path / f"{name}.hdr").write_bytes(b"".join(header for header, _ in segments))
        return tmp_path / name

    return write


def read(path, antennas=2, **layout):
    return read_capture([path], antennas, 1e6, Layout(**layout))


@pytest.mark.parametrize("link", [b"\x07", b"\x09"])
@pytest.mark.parametrize("kind", TYPES)
def test_gnu_radio_segments_join_whatever_their_type_and_extras(record, kind, link):
    extra = {"rx_freq": number(4, ">d", 2.4e9), "taps": b"\x0a\x00\0\0\0\3\1\0abc"}
    path = record(
        segment(PARTS[:200], 0, kind, link=link),
        segment(PARTS[:0], 200, kind, link=link),
        segment(PARTS[200:], 200, kind, link=link, extra=extra),
        segment(PARTS[:0], 600, kind, link=link, extra=extra),
    )
    assert np.array_equal(read(path).iq, IQ)
    assert read(path).sample_rate_hz == 1e6
    assert read(path).form.endswith("2 antennas interleaved")


def test_headers_count_for_more_than_the_files_name(record):
    path = record(segment(PARTS, kind="<i2"), name="x.cfile")
    assert np.array_equal(read(path).iq, IQ)
    assert np.array_equal(read(max(path.parent.iterdir())).iq, IQ)  # The .hdr, if there is one.


def test_real_items_are_samples_if_they_are_pairs_or_the_user_says_so(record):
    pairs = record(segment(PARTS[:, 0], kind="<i2", cplx=False, numbers=2))
    assert np.array_equal(read(pairs, 1).iq, IQ[:1])
    shorts = segment(PARTS, kind="<i2", cplx=False, numbers=1)
    with pytest.raises(InputError, match=r"real int16.*--format"):
        read(record(shorts))
    assert np.array_equal(read(record(shorts), sample_format="sc16").iq, IQ)
    assert np.array_equal(read(record(shorts, name="x.sc16")).iq, IQ)


@pytest.mark.parametrize(("stated", "read_as"), [(1e6, 1e6), (2e6, 1e6), (32e3, 32e3)])
def test_a_stream_of_interleaved_antennas_may_state_either_rate(record, stated, read_as):
    assert read(record(segment(PARTS, numbers=2, rate=stated))).sample_rate_hz == read_as


def test_an_overflow_leaves_missing_samples_and_a_tag_does_not(record):
    # Tags at 100 and 300 leave the time behind, the radio sets it at 400, and loses 7 at 500.
    times = [0, 0, 100, 100, 400, 507]
    found = read(record(*map(segment, np.split(PARTS, 6), times)))
    assert np.array_equal(found.iq, np.insert(IQ, [500] * 7, np.nan, axis=1), equal_nan=True)
    assert "missing at 1 of its time stamps" in found.form
    paused = read(record(segment(PARTS[:300]), segment(PARTS[300:], 10**12)))
    assert paused.iq.shape == (2, 600 + 2**16)


def test_a_flowgraph_that_was_killed_keeps_its_samples(record):
    header, data = segment(PARTS[200:], 200, closed=False)
    found = read(record(segment(PARTS[:200]), (header, data[:-3])))
    assert np.array_equal(found.iq, IQ[:, :-1])
    assert "not closed" in found.form


@pytest.mark.parametrize(
    ("segments", "cause"),
    [
        ([segment(PARTS[:0])], "no samples|is empty"),
        ([segment(PARTS), (segment(PARTS)[0][:70], b"")], "header at byte .* cut short"),
        ([(segment(PARTS)[0].replace(b"strt", b"stop"), b"1234")], "has no 'strt'"),
        ([segment(PARTS), segment(PARTS, 600, "<i2")], "differ in their type"),
        ([segment(PARTS), segment(PARTS, 600, rate=2e6)], "from 1,000,000 to 2,000,000"),
    ],
)
def test_a_bad_gnu_radio_file_is_named_with_the_cause(record, segments, cause):
    with pytest.raises(InputError, match=rf"x\.dat: .*({cause})"):
        read(record(*segments))


def test_another_tools_hdr_file_is_not_gnu_radios(tmp_path):
    PARTS.astype("<f4").tofile(tmp_path / "x.cf32")
    (tmp_path / "x.cf32.hdr").write_text("rate = 1e6")
    assert np.array_equal(read(tmp_path / "x.cf32").iq, IQ)


@pytest.mark.parametrize("name", ["matlab-strings-v7.mat", "matlab-times-v7.mat"])
def test_samples_are_found_among_objects_that_matlab_wrote(shared, tmp_path, name):
    path, objects = tmp_path / "x.mat", shared / "real" / name
    scipy.io.savemat(path, {"rx": PARTS[:, 0].ravel() * 1.0})
    path.write_bytes(objects.read_bytes() + path.read_bytes()[128:])
    assert np.array_equal(read(path, 1, iq_axis=1).iq, IQ[:1])
    with pytest.raises(InputError, match="no array of samples outside objects"):
        read(objects)


def test_text_objects_and_sparse_arrays_in_v73_are_not_taken_for_samples(tmp_path):
    with h5py.File(tmp_path / "x.mat", "w", userblock_size=512) as file:
        for name, kind in {"rx": "double", "log": "char", "when": "datetime"}.items():
            file[name] = PARTS[:, 0].T
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
        file["graph/data"] = np.ones(999, complex)
        file["graph"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=9)
    assert np.array_equal(read(tmp_path / "x.mat", 1).iq, IQ[:1])


def test_samples_are_found_beside_python_objects(tmp_path):
    np.savez(tmp_path / "x.npz", settings={"gain": 30}, rx=IQ)
    assert np.array_equal(read(tmp_path / "x.npz").iq, IQ)
