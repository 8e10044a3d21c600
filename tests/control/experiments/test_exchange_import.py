import hashlib
import json
import pickle
import shutil
import tarfile
import zipfile
from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.io
import sigmf
import typer
from typer.testing import CliRunner

from airfl.control import InputError, load_config, replay, run
from airfl.control.cli import files
from airfl.control.experiments.exchange.exporting import export_round
from airfl.control.experiments.exchange.importing import import_into
from airfl.control.experiments.recorded_round import run_recorded
from airfl.control.traces.exchange import layout
from airfl.control.traces.exchange.captures import read_capture
from airfl.control.traces.exchange.layout import Layout
from airfl.control.traces.roundfile import read_round
from airfl.dsp.sync.detection import FrameError
from airfl.dsp.waveform.frame import modulate

LEAD = 3001
SMALL = {
    "rounds": 1,
    "ris.elements": 0,
    "scene.blockage_db": 0,
    "scene.snr_db": 25,
    "scene.tx_antennas": 1,
    "learning.hidden_units": 4,
    "learning.images_per_device": 32,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two rounds with the designed combiner, which feels any error of scale; one is audited."""
    path = tmp_path_factory.mktemp("run")
    changes = {"rounds": 2, "scene.rx_antennas": 4, "receiver.combiner": "designed"}
    quiet = {"audit.every": 2, "audit.on_suspicion": False, "screening.rule": "none"}
    run(load_config("demo", SMALL | changes | quiet), path)
    for name in ("round-0001", "round-0002"):
        export_round(path / f"{name}.h5")
    return path


@pytest.fixture
def source(folder):
    return folder / "round-0001.h5"


def noise(rx, count, rms, seed=0):
    values = np.random.default_rng(seed).standard_normal((rx, count, 2)) @ [1, 1j]
    return (values * rms / np.sqrt(2)).astype(np.complex64)


def exported(folder, name="round-0001-export/payload"):
    return sigmf.sigmffile.fromfile(str(folder / f"{name}.sigmf-meta")).read_samples().T


@pytest.fixture
def iq(folder):
    """The exported payload after leading noise, at a scale that the importer is not told."""
    samples = exported(folder)
    padded = np.hstack([noise(4, LEAD, 0.1 * samples.std()), samples])
    return padded * np.float32(0.9 / np.abs(padded).max())


def pairs(iq, kind="<f4"):
    values = np.stack([iq.real, iq.imag], axis=-1)
    if np.dtype(kind).kind == "f":
        return values.astype(kind)
    return np.rint(values * np.iinfo(kind).max).astype(kind)


def compound(iq, names, kind):
    return np.ascontiguousarray(pairs(iq, kind)).view([(name, kind) for name in names])[..., 0]


def raw(path, values):
    values.tofile(path)
    return [path]


def npy(folder, values):
    np.save(folder / "x.npy", values)
    return [folder / "x.npy"]


def npz(folder, **arrays):
    np.savez_compressed(folder / "x.npz", **arrays)
    return [folder / "x.npz"]


def hdf5(folder, **arrays):
    with h5py.File(folder / "x.h5", "w") as file:
        file.update(arrays)
    return [folder / "x.h5"]


def mat5(folder, values):
    scipy.io.savemat(folder / "x.mat", {"rx": values, "fs": 1e6, "note": "a"}, do_compression=True)
    return [folder / "x.mat"]


def mat73(folder, values):
    with h5py.File(folder / "x.mat", "w", userblock_size=512) as file:
        file["rx"] = values.T
        file["rx"].attrs["MATLAB_class"] = np.bytes_("double")
    with (folder / "x.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return [folder / "x.mat"]


def recording(folder, values, datatype="cf32_le", captures=(), **fields):
    values.tofile(folder / "x.sigmf-data")
    about = {"core:datatype": datatype, "core:num_channels": 4, "core:version": "1.2.0"}
    about |= {key.replace("_", ":", 1): value for key, value in fields.items()}
    meta = {"global": about, "captures": list(captures), "annotations": []}
    (folder / "x.sigmf-meta").write_text(json.dumps(meta))
    return [folder / "x.sigmf-meta"]


def sigmf_each(folder, iq):
    for antenna in range(len(iq)):
        (folder / str(antenna)).mkdir()
    return [recording(folder / str(n), row, core_num_channels=1)[0] for n, row in enumerate(iq)]


def archive(folder, iq):
    recording(folder, pairs(iq.T))
    with tarfile.open(folder / "x.sigmf", "w") as tar:
        for name in ("x.sigmf-data", "x.sigmf-meta"):
            tar.add(folder / name, f"x/{name}")
    return [folder / "x.sigmf"]


def digital_rf(path, iq, index=((10**15, 0),), missing=(0,)):
    path.parent.mkdir(parents=True, exist_ok=True)
    stored = compound(iq.T, "ri", "<i2")
    stored[list(missing)] = (-32768, -32768)
    with h5py.File(path, "w") as file:
        file.update(rf_data=stored, rf_data_index=np.array(index, np.uint64))
    return [path]


def digital_rf_channels(folder, iq):
    """A folder for each antenna. Each began at another time, and changes files within the frame."""
    for antenna, row in enumerate(iq):
        for first, last in ((7 * antenna, LEAD + 900), (LEAD + 900, None)):
            path = folder / f"ch{antenna}" / "2020-01-01T00-00-00" / f"rf@{first}.000.h5"
            digital_rf(path, row[None, first:last], [(10**15 + first, 0)], missing=())
    return [folder / f"ch{antenna}" for antenna in range(len(iq))]


# Each form's writer, and the bits of its integers or None for floating point.
FORMS = {
    "sigmf-cf32": (lambda d, x: recording(d, pairs(x.T), core_sample_rate=1e6), None),
    "sigmf-cf64-be": (lambda d, x: recording(d, pairs(x.T, ">f8"), "cf64_be"), None),
    "sigmf-ci16": (lambda d, x: recording(d, pairs(x.T, "<i2"), "ci16_le"), 16),
    "sigmf-each": (sigmf_each, None),
    "sigmf-archive": (archive, None),
    "cf32-interleaved": (lambda d, x: raw(d / "x.cf32", pairs(x.T)), None),
    "cf32-each": (lambda d, x: [raw(d / f"{n}.cfile", r)[0] for n, r in enumerate(x)], None),
    "sc16-interleaved": (lambda d, x: raw(d / "x.sc16", pairs(x.T, "<i2")), 16),
    "sc16-each": (
        lambda d, x: [raw(d / f"{n}.sc16", pairs(r, "<i2"))[0] for n, r in enumerate(x)],
        16,
    ),
    "cu8": (lambda d, x: raw(d / "x.cu8", (pairs(x.T, "i1") + np.int16(128)).astype("u1")), 8),
    "npy-first": (npy, None),
    "npy-last": (lambda d, x: npy(d, x.T.astype(complex) * 1e-25j), None),
    "npy-pairs": (lambda d, x: npy(d, pairs(x, "<i2")), 16),
    "npz": (lambda d, x: npz(d, rx=x, rate=1e6), None),
    "mat-v5": (lambda d, x: mat5(d, x.T), None),
    "mat-v7.3": (lambda d, x: mat73(d, compound(x.T, ("real", "imag"), "<f8")), None),
    "mat-v7.3-pairs": (lambda d, x: mat73(d, pairs(x)), None),
    "hdf5-complex-first": (lambda d, x: hdf5(d, rx=x, time=np.arange(x.shape[1])), None),
    "hdf5-complex-last": (lambda d, x: hdf5(d, **{"a/b/rx": x.T}), None),
    "hdf5-r-i": (lambda d, x: hdf5(d, rx=compound(x.T, "ri", ">i2")), 16),
    "hdf5-real-imag": (lambda d, x: hdf5(d, rx=compound(x, ("real", "imag"), "<f4")), None),
    "hdf5-imag-real": (lambda d, x: hdf5(d, rx=compound(1j * x.conj(), ("Im", "Re"), "<f4")), None),
    "hdf5-pairs-first": (lambda d, x: hdf5(d, rx=pairs(x)), None),
    "hdf5-pairs-last": (lambda d, x: hdf5(d, rx=pairs(x.T, "<i2")), 16),
    "digital-rf-file": (lambda d, x: digital_rf(d / "rf@0.000.h5", x), 16),
    "digital-rf-channels": (digital_rf_channels, 16),
}


def aggregate(path):
    played = read_round(path)
    return run_recorded(played, played.config).received.total


def error_power(path, source):
    return np.mean(np.abs(aggregate(path) - aggregate(source)) ** 2)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_aggregate_up_to_its_quantisation(form, source, iq, tmp_path):
    write, bits = FORMS[form]
    done = import_into(source, write(tmp_path, iq), tmp_path / "new.h5")
    uplink = read_round(source).uplink
    # Rounding adds step^2 / 6 to each sample; 3/4 of that reaches the combiner b.
    step = np.abs(uplink.payload.iq).max() / 0.9 / (2 ** ((bits or 21) - 1) - 1)
    expected = 0.75 * step**2 / 6 * np.linalg.norm(uplink.design.b) ** 2
    assert error_power(done.path, source) < 1.3 * expected
    assert done.record["warnings"] == []
    (new,), (old,) = done.replayed.rounds, done.replayed.recorded
    assert abs(new.mse_measured**0.5 - old.mse_measured**0.5) < expected**0.5


def test_an_export_comes_back_bit_for_bit_and_the_original_is_untouched(folder, tmp_path):
    source = shutil.copy(folder / "round-0002.h5", tmp_path / "round-0002.h5")
    before = source.read_bytes()
    first, second = (import_into(source, [folder / "round-0002-export/payload"]) for _ in range(2))
    assert first.record["scale_from"] == "sigmf"
    assert first.replayed.rounds == first.replayed.recorded
    assert (first.path.name, second.path.name) == (
        "round-0002-imported.h5",
        "round-0002-imported-2.h5",
    )
    assert read_round(first.path).radios["imported"][0]["files"] == ["payload"]
    with pytest.raises(InputError, match="exists already"):
        import_into(source, [folder / "round-0002-export/payload"], source)
    assert source.read_bytes() == before
    assert len(replay(tmp_path).rounds) == 1


def test_an_audit_burst_can_be_replaced(folder, tmp_path):
    source, burst = folder / "round-0002.h5", exported(folder, "round-0002-export/audit-001")
    paths = raw(tmp_path / "x.sc16", pairs(burst.T / np.abs(burst).max(), "<i2"))
    done = import_into(source, paths, tmp_path / "new.h5", audit_burst=1)
    new, old = read_round(done.path), read_round(source)
    assert [device.exact for device in done.replayed.rounds[0].devices] == [True] * 3
    assert np.array_equal(new.uplink.payload.iq, old.uplink.payload.iq)
    assert not np.array_equal(new.audit.bursts[0].iq, old.audit.bursts[0].iq)
    with pytest.raises(InputError, match="no audit bursts"):
        import_into(folder / "round-0001.h5", paths, audit_burst=1)


@pytest.mark.parametrize("lead", [0, 2**15 - 1, 2**15, 2**15 + 40, 90_000])
def test_the_frame_is_found_wherever_it_sits(lead, source, iq, tmp_path):
    start = import_into(source, npy(tmp_path, iq), tmp_path / "a.h5").record["frame_start"]
    frame = iq[:, start : start + read_round(source).uplink.payload.frame.samples]
    long = np.hstack([noise(4, lead, 0.02), frame, noise(4, lead // 3, 0.02, seed=1)])
    done = import_into(source, npy(tmp_path, long), tmp_path / "b.h5")
    assert done.record["frame_start"] == lead
    assert error_power(done.path, source) < 1e-10


def test_two_frames_are_not_chosen_between_until_the_user_says_which(folder, source, tmp_path):
    other, own = exported(folder, "round-0002-export/payload"), exported(folder)
    paths = npy(tmp_path, np.hstack([10 * other, own]))
    with pytest.raises(InputError, match=r"several frames.*--start") as raised:
        import_into(source, paths, tmp_path / "new.h5")
    wrong, right = (int(word.strip(",.")) for word in str(raised.value).split()[-6:-4])
    assert error_power(import_into(source, paths, tmp_path / "a.h5", start=right).path, source) == 0
    warnings = import_into(source, paths, tmp_path / "b.h5", start=wrong).record["warnings"]
    assert "another channel" in warnings[0]


def test_the_start_of_a_longer_frame_is_not_taken_for_the_payload(source, tmp_path):
    frame = read_round(source).uplink.payload.frame
    longer = replace(frame, sections=frame.sections + 2)
    waves = [modulate(longer, k, noise(1, longer.capacity, 1, k)[0]) for k in range(3)]
    paths = npy(tmp_path, noise(4, 3, 1) @ waves + noise(4, longer.samples, 0.3))
    with pytest.raises(FrameError, match="longer burst"):
        import_into(source, paths, tmp_path / "new.h5")


def test_a_stale_sigmf_scale_is_overruled_and_a_given_one_is_obeyed(source, iq, tmp_path):
    paths = recording(tmp_path, pairs(iq.T, "<i2"), "ci16_le", airfl_scale=1.0, airfl_round=9)
    done = import_into(source, paths, tmp_path / "a.h5")
    assert error_power(done.path, source) < 1e-6
    assert "round 9" in done.record["warnings"][0]
    assert "airfl:scale" in done.record["warnings"][1]
    doubled = import_into(source, paths, tmp_path / "b.h5", scale=2 * done.record["scale"])
    assert np.allclose(aggregate(doubled.path), 2 * aggregate(source), atol=0.01)


def test_a_round_that_lost_its_iq_takes_its_units_from_the_estimate(source, iq, tmp_path):
    blank = shutil.copy(source, tmp_path / "blank.h5")
    with h5py.File(blank, "r+") as file:
        file["payload/iq"][...] = 0
    done = import_into(blank, npy(tmp_path, 1j * iq))
    assert done.record["scale_from"] == "recorded-estimate"
    assert error_power(done.path, source) < 1e-3


def slipped(folder, iq):
    return npy(folder, np.hstack([np.delete(iq, np.s_[LEAD + 1500 : LEAD + 1537], 1), iq[:, :99]]))


NO_FRAME = {
    "in 20,000 samples": lambda d, x: npy(d, noise(4, 20_000, 1)),
    "in 9,000 samples": lambda d, x: npy(d, np.zeros((4, 9000), complex)),
    "the capture has 500 samples": lambda d, x: npy(d, x[:, :500]),
    "read as raw cf32": lambda d, x: raw(d / "x.cf32", pairs(np.tile(x, 2).T, "<i2")),
    "samples were lost": slipped,
    "2 of its samples are marked as missing": lambda d, x: digital_rf(
        d / "x.h5", x, missing=(LEAD + 1200, LEAD + 1300)
    ),
    "3 of its samples are marked as missing": lambda d, x: digital_rf(
        d / "x.h5", np.delete(x, np.s_[4200:4203], 1), [(50, 0), (4253, 4200)]
    ),
}


@pytest.mark.parametrize("cause", NO_FRAME)
def test_a_capture_without_a_whole_frame_says_why_and_writes_nothing(cause, source, iq, tmp_path):
    with pytest.raises(FrameError, match=f"found no frame.*{cause}"):
        import_into(source, NO_FRAME[cause](tmp_path, iq), tmp_path / "new.h5")
    assert not (tmp_path / "new.h5").exists()


def test_real_b210_noise_is_read_rightly_and_holds_no_frame(shared, tmp_path):
    path = shared / "real" / "b210-noise-digital-rf.h5"
    read = read_capture([path], 1, 1e6, Layout())
    with h5py.File(path) as file:
        stored = file["rf_data"][1:, 0]
    assert np.isnan(read.iq[0, 0])
    assert np.array_equal(read.iq[0, 1:], stored["r"] + 1j * stored["i"])
    run(load_config("demo", SMALL | {"scene.rx_antennas": 1, "scene.devices": 1}), tmp_path)
    with pytest.raises(FrameError, match=r"found no frame in 10,000 samples.*10,000 S/s"):
        import_into(tmp_path / "round-0001.h5", [path])


# What the error asks for, the files, and the answer.
AMBIGUOUS = {
    "--format": (lambda d, x: raw(d / "x.dat", pairs(x.T)), Layout(sample_format="fc32")),
    "--dataset NAME": (lambda d, x: hdf5(d, tx=x[::-1], rx=x), Layout(datasets=("/rx",))),
    "--dataset I,Q": (lambda d, x: npz(d, I=x.real, Q=x.imag), Layout(datasets=("I,Q",))),
    "repeated": (
        lambda d, x: hdf5(d, **dict(zip("dcba", x, strict=True))),
        Layout(datasets=tuple("dcba")),
    ),
    "--antenna-axis last": (lambda d, x: npy(d, x.T.ravel()), Layout(antenna_axis="last")),
    "first if each": (lambda d, x: npy(d, x.ravel()), Layout(antenna_axis="first")),
    "--iq-axis": (lambda d, x: npy(d, np.stack([x.real, x.imag])), Layout(iq_axis=0)),
    "alternate": (lambda d, x: npy(d, pairs(x).reshape(4, -1)), Layout(iq_axis=1)),
}


@pytest.mark.parametrize("asked", AMBIGUOUS)
def test_an_ambiguous_layout_names_the_option_that_settles_it(asked, tmp_path):
    (write, answer), iq = AMBIGUOUS[asked], noise(4, 500, 1)
    paths = write(tmp_path, iq)
    with pytest.raises(InputError, match=asked):
        read_capture(paths, 4, 1e6, Layout())
    assert np.array_equal(read_capture(paths, 4, 1e6, answer).iq, iq)


def test_sigmf_headers_are_skipped_and_windows_metadata_is_read(tmp_path):
    iq = noise(4, 500, 1)
    content = b"head" + iq.T[:200].tobytes() + b"hd" + iq.T[200:].tobytes() + b"end"
    captures = [{"core:sample_start": n, "core:header_bytes": h} for n, h in ((0, 4), (200, 2))]
    digest = hashlib.sha512(content).hexdigest()
    stored = np.frombuffer(content, np.uint8)
    paths = recording(
        tmp_path, stored, "cf32_le", captures, core_trailing_bytes=3, core_sha512=digest
    )
    paths[0].write_text(paths[0].read_text(), encoding="utf-16")
    assert np.array_equal(read_capture(paths, 4, 1e6, Layout()).iq, iq)


def cut(paths):
    paths[0].write_bytes(paths[0].read_bytes()[:3000])
    return paths


def declared(folder, _):
    with h5py.File(folder / "x.h5", "w") as file:
        file.create_dataset("rx", (4, layout.MAX_SAMPLES // 4 + 1), np.complex64)
    return [folder / "x.h5"]


def sparse(folder, _):
    with (folder / "x.sc16").open("wb") as file:
        file.truncate(4 * layout.MAX_SAMPLES + 4)
    return [folder / "x.sc16"]


REFUSED = [
    ("sample rate is 2,000,000.*1,000,000", lambda d, x: recording(d, x, core_sample_rate=2e6)),
    ("core:sha512", lambda d, x: recording(d, x, core_sha512="0" * 128)),
    ("outside its folder", lambda d, x: recording(d, x, core_dataset="../x.bin")),
    ("is real", lambda d, x: recording(d, x, "rf32_le")),
    ("not one of SigMF's", lambda d, x: recording(d, x, "complex")),
    ("2 channels.*4 antennas", lambda d, x: recording(d, x, core_num_channels=2)),
    (r"\(3, 500\).*4 antennas", lambda d, x: npy(d, x[:3])),
    ("only antennas and time", lambda d, x: npy(d, np.stack([x] * 3))),
    ("do not divide among 3 files", lambda d, x: npy(d, x[0]) * 3),
    ("never unpickled", lambda d, x: npy(d, np.array([{}], object))),
    ("never unpickled", lambda d, x: npz(d, rx=np.array([{}], object))),
    ("--format", lambda d, x: raw(d / "x.npy", np.frombuffer(pickle.dumps(x), np.uint8))),
    ("must be numbers", lambda d, x: hdf5(d, rx=np.array([b"text"] * 500))),
    ("outside file", lambda d, x: hdf5(d, rx=h5py.ExternalLink("other.h5", "rx"))),
    ("structs and cells", lambda d, x: mat5(d, {"samples": x})),
    ("truncated", lambda d, x: cut(hdf5(d, rx=x))),
    ("cut short", lambda d, x: cut(npy(d, x))),
    ("cut short", lambda d, x: cut(mat5(d, x))),
    ("cut short", lambda d, x: cut(archive(d, x))),
    ("size limit", declared),
    ("size limit", sparse),
    ("size limit", lambda d, x: digital_rf(d / "x.h5", x / 9, [(0, 0), (10**12, 5)])),
    ("is empty", lambda d, x: raw(d / "x.cf32", x[:0])),
    ("no such file", lambda d, x: [d / "x.cf32"]),
    ("without Digital RF", lambda d, x: [d]),
]


@pytest.mark.parametrize(("cause", "write"), REFUSED)
def test_a_bad_file_is_named_with_the_cause(cause, write, tmp_path):
    paths = write(tmp_path, noise(4, 500, 1))
    with pytest.raises(InputError, match=cause) as raised:
        read_capture(paths, 4, 1e6, Layout())
    assert str(raised.value).count(str(paths[0])) == 1


def test_the_command_shows_the_replay_beside_the_recording(folder, iq, tmp_path):
    app = typer.Typer()
    app.command()(files.import_capture)
    path = raw(tmp_path / "usrp.dat", pairs(iq, "<i2"))[0]
    given = [str(folder), str(path), "--format", "sc16", "--antenna-axis", "first"]
    assert "--round" in str(CliRunner().invoke(app, given).exception)
    given += ["--round", "1", "--set", "receiver.combiner=tracked", "--out"]
    printed = json.loads(CliRunner().invoke(app, [*given, str(tmp_path / "a.h5"), "--json"]).stdout)
    again = replay(printed["file"], {"receiver.combiner": "tracked"})
    assert printed["rounds"][0]["model_sha256"] == again.rounds[0].model_sha256
    assert printed["rounds"][0]["model_sha256"] != printed["recorded"][0]["model_sha256"]
    text = CliRunner().invoke(app, [*given, str(tmp_path / "b.h5")]).stdout
    assert "raw sc16, 4 antennas one after another" in text
    assert "(recorded)" in text


def test_a_part_is_imported_as_the_part_that_it_is(tmp_path):
    run(load_config("demo", SMALL | {"payload.part_weights": 1200}), tmp_path)
    source = tmp_path / "round-0001.h5"
    export_round(source, tmp_path / "out")
    third = [tmp_path / "out" / "payload-part-003.sigmf-meta"]
    for part in (None, 2):
        with pytest.raises(InputError, match=r"holds part 3 of the payload.*--part 3"):
            import_into(source, third, part=part)
    with pytest.raises(InputError, match="parts 1 to 3"):
        import_into(source, third, part=4)
    assert [path.name for path in tmp_path.glob("*.h5")] == [source.name]
    done = import_into(source, third, part=3, scale=2.0)
    old, new = (read_round(path).uplink.parts for path in (source, done.path))
    gains = [
        np.abs(b.payload.iq).sum() / np.abs(a.payload.iq).sum()
        for a, b in zip(old, new, strict=True)
    ]
    assert [gain == pytest.approx(1) for gain in gains] == [True, True, False]


def test_a_mirrored_spectrum_is_named_and_can_be_turned_back(source, tmp_path):
    iq = read_round(source).uplink.payload.iq
    np.save(tmp_path / "swapped.npy", (iq.imag + 1j * iq.real).astype(np.complex64))
    with pytest.raises(InputError, match=r"spectrum is mirrored.*--conjugate"):
        import_into(source, [tmp_path / "swapped.npy"], tmp_path / "new.h5")
    done = import_into(source, [tmp_path / "swapped.npy"], tmp_path / "new.h5", conjugate=True)
    assert done.replayed.rounds[0].step_nmse < 0.05


def test_a_macs_zip_at_a_plutos_nearest_rate_is_taken_with_a_warning(source, tmp_path):
    iq = read_round(source).uplink.payload.iq
    about = {"core:datatype": "cf32_le", "core:num_channels": 4, "core:sample_rate": 999_998}
    files = {"meta": json.dumps({"global": about}), "data": iq.T.astype("<c8").tobytes()}
    with zipfile.ZipFile(tmp_path / "take.sigmf.zip", "w") as archive:
        for end, content in files.items():
            archive.writestr(f"take/take.sigmf-{end}", content)
            archive.writestr(f"__MACOSX/take/._take.sigmf-{end}", b"\0\5\26\7")
    done = import_into(source, [tmp_path / "take.sigmf.zip"], tmp_path / "new.h5")
    assert done.record["warnings"] == ["The capture is at 999,998 S/s, the round at 1,000,000 S/s."]
    assert done.replayed.rounds[0].step_nmse < 0.05
