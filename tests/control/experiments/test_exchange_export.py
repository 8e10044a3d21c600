import json
import shutil

import h5py
import numpy as np
import pytest
import sigmf
import typer
from typer.testing import CliRunner

import airfl.optimizer
from airfl.control import InputError, RunError, load_config, run
from airfl.control.cli import files
from airfl.control.experiments.exchange import exporting
from airfl.control.experiments.exchange.exporting import export_round
from airfl.control.traces.roundfile import read_round

PANEL = """
rows = 2
columns = 4
dead = [5]
states = [{ gain_db = -5, phase_deg = 10 }, { gain_db = -4, phase_deg = 102 }%s]
"""
SMALL = {
    "rounds": 1,
    "scene.devices": 2,
    "scene.rx_antennas": 3,
    "scene.noise_dbm": -120,
    "ris.elements": 8,
    "audit.every": 1,
    "learning.hidden_units": 2,
    "learning.images_per_device": 32,
}


def played(folder, states="", **changes):
    (folder / "panel.toml").write_text(PANEL % states)
    settings = SMALL | {"ris.panel_file": str(folder / "panel.toml")} | changes
    run(load_config("demo", settings), folder / "run")
    return folder / "run" / "round-0001.h5"


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return played(tmp_path_factory.mktemp("export"))


@pytest.fixture(scope="module")
def done(source):
    return export_round(source)


def opened(folder, name):
    return sigmf.sigmffile.fromfile(str(folder / f"{name}.sigmf-meta"))


def true_channels(path, reflection):
    links = read_round(path).truth.channel
    return links["H_d"] + (links["G"].conj().T * reflection) @ links["H_r"]


def without(source, folder, *names):
    path = shutil.copy(source, folder / source.name)
    with h5py.File(path, "r+") as file:
        for name in names:
            del file[name]
    return path


@pytest.mark.filterwarnings("error")
def test_every_recording_passes_the_sigmf_library_and_captures_are_exact(source, done):
    names = [name.removesuffix(".sigmf-meta") for name in done.files if name.endswith("-meta")]
    for name in names:
        opened(done.folder, name).validate()
    assert {"sounding", "payload", "audit-001", "tx-audit-device-1"} <= set(names)
    with h5py.File(source) as file:
        assert np.array_equal(opened(done.folder, "payload").read_samples().T, file["payload/iq"])
        sounding, bursts = opened(done.folder, "sounding"), file["sounding/iq"][()]
        assert np.array_equal(sounding.read_samples().T, np.hstack(bursts))
        assert len(sounding.get_captures()) == len(sounding.get_annotations()) == len(bursts)
        assert np.array_equal(
            np.load(done.folder / "ris.npz")["sounding"], file["sounding/reflections"]
        )
    assert sounding.get_global_field("core:sample_rate") == 1e6


@pytest.mark.parametrize("stage", ["sounding", "payload", "audit"])
def test_the_waveforms_through_the_true_channel_give_the_capture(stage, source, done):
    capture = opened(done.folder, "audit-001" if stage == "audit" else stage)
    mark, states = capture.get_annotations()[0], np.load(done.folder / "ris.npz")
    start, count = mark["core:sample_start"], mark["core:sample_count"]
    channels = true_channels(
        source, states["sounding"][0] if stage == "sounding" else states["payload"]
    )
    sent = [opened(done.folder, f"tx-{stage}-device-{k}").read_samples()[:count].T for k in (0, 1)]
    heard = capture.read_samples()[start : start + count].T
    left = heard - sum(H @ x for H, x in zip(channels, sent, strict=True))
    noise = read_round(source).truth.channel["noise"].item()
    assert np.mean(np.abs(heard) ** 2) > 30 * noise
    assert np.mean(np.abs(left) ** 2) == pytest.approx(noise, rel=0.2)


def test_without_truth_the_audit_gives_the_same_waveforms(source, done, tmp_path):
    rebuilt = export_round(without(source, tmp_path, "truth"))
    assert rebuilt.files == done.files
    for name in ("tx-payload-device-0.sigmf-data", "tx-audit-device-1.sigmf-data"):
        assert (rebuilt.folder / name).read_bytes() == (done.folder / name).read_bytes()
    assert "decoded updates" in rebuilt.notes[0]


def test_without_truth_or_a_usable_audit_the_rest_is_still_exported(source, tmp_path):
    path = without(source, tmp_path, "truth")
    with h5py.File(path, "r+") as file:
        file["audit/burst-001/iq"][...] = 0
    rest = export_round(path)
    assert "no payload or audit waveforms of device 0, 1" in rest.notes[0]
    assert {"payload.sigmf-meta", "tx-sounding-device-1.sigmf-meta", "problem.npz"} <= set(
        rest.files
    )
    assert not any(name.startswith("tx-payload") for name in rest.files)


def real_mse(source, design):
    """The design's MSE on the true channel, with its codes applied to the real panel."""
    recorded = read_round(source)
    channels = true_channels(source, recorded.panel.reflection(design.codes))
    gains = np.einsum("r,krt,kt->k", design.b.conj(), channels, design.a)
    noise = 0.75 * recorded.truth.channel["noise"].item()
    return np.sum(np.abs(gains - 1) ** 2) + noise * np.linalg.norm(design.b) ** 2


def test_one_bit_solves_the_problem_of_an_uneven_panel_with_a_dead_element(source, done):
    assert done.solve_options == {"bits": 1}
    design = airfl.optimizer.solve(
        airfl.optimizer.load_problem(done.folder / "problem.npz"), bits=1
    )
    assert real_mse(source, design) == pytest.approx(design.mse, rel=0.15)


def test_the_printed_call_solves_a_grouped_panel_with_three_states(tmp_path):
    third = ", { gain_db = -2, phase_deg = 150 }"
    source = played(tmp_path, third, **{"sounding.configurations": 4, "audit.every": 0})
    app = typer.Typer()
    app.command()(files.export)
    printed = json.loads(CliRunner().invoke(app, [str(source.parent), "--json"]).stdout)
    design = eval(printed["solve"], {"airfl": airfl, "numpy": np})
    assert real_mse(source, design) == pytest.approx(design.mse, rel=0.15)
    assert any("groups" in note for note in printed["notes"])


def test_an_export_never_overwrites_and_a_failed_one_can_be_repeated(
    source, done, tmp_path, monkeypatch
):
    with pytest.raises(InputError, match="exists already"):
        export_round(source)

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(exporting, "_write_problem", full)
    with pytest.raises(RunError, match="No space left"):
        export_round(source, tmp_path)
    assert list(tmp_path.iterdir()) == []
