import dataclasses
import errno
import os
import resource
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from airfl.control import InputError, RunError, replay, run
from airfl.control.config import change_config
from airfl.control.traces.roundfile import read_round, write_round
from airfl.control.traces.storage import TraceError

VERSION_1 = Path(__file__).parent / "data" / "version-1"
VERSION_2 = VERSION_1.with_name("version-2")


@pytest.fixture(scope="module")
def original(small, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    changes = {"rounds": 4, "audit.every": 2, "attack.kind": "scale", "attack.first_round": 2}
    return folder, small(changes), run(small(changes), folder)


@pytest.fixture
def folder(original, tmp_path):
    return Path(shutil.copytree(original[0], tmp_path / "run"))


def hashes(result):
    return [one.model_sha256 for one in result.rounds]


def edit_each(folder, change):
    for path in folder.glob("*.h5"):
        with h5py.File(path, "r+") as file:
            change(file)


def test_replay_needs_nothing_of_the_truth_or_of_the_recorded_answers(original, folder):
    def strip(file):
        del file["truth"]
        for name in ("model/after/weights", "estimate/H_d", "design/b"):
            file[name][...] = 0

    edit_each(folder, strip)
    again = replay(folder)
    assert hashes(again) == hashes(original[2])
    assert again.accuracy == original[2].accuracy
    assert (again.ideal_accuracy, again.rounds[0].mse_measured) == (None, None)


@pytest.mark.parametrize("group", ["", "sounding", "payload", "audit"])
def test_zeroed_iq_holds_no_frame(folder, group):
    def zero(name, item):
        if name.startswith(group) and name.endswith("/iq"):
            item[...] = 0

    edit_each(folder, lambda file: file.visititems(zero))
    again = replay(folder / "round-0002.h5")
    assert (again.rounds, again.exit_status) == ((), 1)
    assert "found no frame" in again.errors[0]


@pytest.mark.parametrize(
    "change",
    [{"receiver.combiner": "designed"}, {"screening.rule": "median"}, {"screening.rule": "none"}],
)
def test_changed_receiver_settings_change_the_model_beside_the_recorded_one(original, change):
    again = replay(original[0], change)
    assert again.recorded == original[2].rounds
    assert hashes(again) != hashes(original[2])


def test_another_estimator_and_the_papers_sic_replay_too(original):
    again = replay(original[0], {"receiver.estimator": "least-squares", "receiver.sic": "paper"})
    new, old = again.rounds[0], again.recorded[0]
    assert new.mse_predicted != old.mse_predicted
    assert min(d.sinr_db for d in new.devices) < min(d.sinr_db for d in old.devices)


@pytest.mark.parametrize("key", ["ris.bits", "audit.every", "seed", "screening.suspend_after"])
def test_a_setting_that_reaches_the_transmitters_is_refused(original, key):
    with pytest.raises(InputError, match=f"{key} cannot change.*what was transmitted"):
        replay(original[0], {key: 3})


def test_two_workers_replay_what_one_does(original):
    assert replay(original[0], workers=2).rounds == original[2].rounds


def truncate(path):
    path.write_bytes(path.read_bytes()[:100_000])


def flip(path):
    with h5py.File(path) as file:
        offset = file["payload/iq"].id.get_chunk_info(0).byte_offset + 99
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def replace_iq(make):
    def damage(path):
        with h5py.File(path, "r+") as file:
            del file["payload/iq"]
            make(file["payload"])

    return damage


def from_the_future(path):
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 99


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (truncate, "truncated"),
        (flip, "/payload/iq fails its checksum"),
        (from_the_future, "version 99 is newer"),
        (lambda path: path.write_text("notes"), "not an HDF5 file"),
        (replace_iq(lambda g: None), "/payload/iq is missing"),
        (replace_iq(lambda g: g.update(iq=h5py.ExternalLink("round-0001.h5", "x"))), "outside"),
        (replace_iq(lambda g: g.create_dataset("iq", (4, 9), "c8", external="x.bin")), "outside"),
        (replace_iq(lambda g: g.create_dataset("iq", (4, 10**12), "c8", chunks=(1, 9))), "limit"),
        (replace_iq(lambda g: g.create_dataset("iq", (5, 9), "c8")), r"not complex \(4, n\)"),
        (replace_iq(lambda g: g.update(iq=np.full((4, 9), np.nan))), "NaN"),
    ],
)
def test_a_bad_file_is_named_and_the_others_replay(folder, damage, message):
    damage(folder / "round-0002.h5")
    with pytest.raises(TraceError, match=f"round-0002.h5: .*{message}"):
        read_round(folder / "round-0002.h5")
    again = replay(folder)
    assert ([one.round for one in again.rounds], len(again.errors)) == ([1, 3, 4], 1)


def test_no_flipped_bit_changes_what_is_read(rng, tmp_path):
    path, data = tmp_path / "round.h5", (VERSION_1 / "round-0001.h5").read_bytes()
    wanted, refused = dataclasses.asdict(read_round(VERSION_1 / "round-0001.h5")), 0
    for place in [*rng.integers(4096, size=30), *rng.integers(len(data), size=90)]:
        changed = bytearray(data)
        changed[place] ^= 1 << rng.integers(8)
        path.write_bytes(changed)
        try:
            np.testing.assert_equal(dataclasses.asdict(read_round(path)), wanted)
        except TraceError:
            refused += 1
    assert refused > 60


def test_a_version_1_run_still_opens_replays_and_resumes(tmp_path):
    stored = read_round(VERSION_1 / "round-0001.h5")
    (again,) = replay(VERSION_1).rounds
    assert again.mse_measured == pytest.approx(stored.result.mse_measured, rel=1e-3)
    assert again.mse_predicted == pytest.approx(stored.result.mse_predicted, rel=1e-3)
    assert [(d.exact, d.flagged) for d in again.devices] == [
        (True, True),
        (True, False),
        (True, False),
    ]
    folder = shutil.copytree(VERSION_1, tmp_path / "run")
    longer = change_config(stored.config, {"rounds": 2})
    assert run(longer, folder, resume=True).rounds[0] == stored.result


def test_a_version_2_run_with_tracking_and_echoes_still_opens_replays_and_resumes(tmp_path):
    stored = read_round(VERSION_2 / "round-0002.h5")
    again = replay(VERSION_2).rounds[1]
    assert again.mse_measured == pytest.approx(stored.result.mse_measured, rel=1e-2)
    assert again.mse_predicted == pytest.approx(stored.result.mse_predicted, rel=1e-2)
    assert (again.step_from, stored.after.memories["screening.rule"]["calls"]) == ("decoded", 2)
    assert stored.before.known.echoes

    def rule(updates, weights, memory):
        return weights @ updates / memory["calls"]

    rule.__module__, rule.__qualname__ = "__main__", "rule"
    longer = change_config(stored.config, {"rounds": 3, "screening.rule": rule})
    third = run(longer, shutil.copytree(VERSION_2, tmp_path / "run"), resume=True).rounds[2]
    assert (third.step_nmse, third.step_from) == (pytest.approx(0.25, abs=0.05), "decoded")


@pytest.mark.parametrize("keep_truth", [True, False])
def test_a_resumed_run_ends_as_the_unbroken_one_did(original, folder, keep_truth):
    for name in ("round-0003.h5", "round-0004.h5"):
        (folder / name).unlink()
    if not keep_truth:
        edit_each(folder, lambda file: file.pop("truth"))
    assert run(original[1], folder, resume=True).rounds[2:] == original[2].rounds[2:]


def test_a_run_is_never_overwritten_or_resumed_with_other_settings(original, folder):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(InputError, match="already holds a run"):
        run(original[1], folder)
    with pytest.raises(InputError, match="seed = 0, so it cannot resume with 1"):
        run(change_config(original[1], {"seed": 1}), folder, resume=True)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_two_runs_cannot_share_a_folder(small, tmp_path):
    def meanwhile(*_):
        run(small(), tmp_path, resume=True)

    with pytest.raises(InputError, match="Another run is writing"):
        run(small(), tmp_path, progress=meanwhile)


def test_a_write_that_fails_part_way_leaves_no_file(original, tmp_path):
    played = read_round(original[0] / "round-0001.h5")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(RunError, match="disk is full"):
            write_round(tmp_path / "round-0001.h5", played)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())


def test_a_full_disk_stops_the_run_and_loses_nothing_earlier(original, tmp_path, monkeypatch):
    def full(_handle):
        if (tmp_path / "round-0002.h5").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(RunError, match=r"round-0003.*disk is full.*--resume"):
            run(original[1], tmp_path)
    left = sorted(path.name for path in tmp_path.iterdir())
    assert left == ["config.toml", "round-0001.h5", "round-0002.h5", "rounds.csv"]
    assert run(original[1], tmp_path, resume=True).rounds == original[2].rounds
