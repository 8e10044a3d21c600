import os
import shutil
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import psutil
import pytest
import torch

from airfl.control import InputError, RunError, Task, replay, run
from airfl.control.config import change_config
from airfl.control.reports.history import History
from airfl.firmware_ris import Panel, SimulatedDriver, threaded_controller
from airfl.hil import SoftwareChannel, StreamError

QUICK = {"ris.elements": 0, "scene.blockage_db": 0, "learning.hidden_units": 1}


def failing_in(config, rounds):
    class Failing(SoftwareChannel):
        def start(self, round_index, attempt):
            if round_index in rounds:
                raise StreamError("The receiver is away.")
            return super().start(round_index, attempt)

    return lambda ris: Failing(config.scene, config.impairments, config.radios, 0, ris, config.seed)


def off_by(config, offsets_hz):
    class Offset(SoftwareChannel):
        def change_gain(self, step_db):
            return 0.0 if step_db > 0 else super().change_gain(step_db)

        def exchange(self, bursts, start, count):
            got = super().exchange(bursts, start, count)
            offset_hz = next(offsets_hz, 0) if got.peak < 0.9 else 0  # A clipped one is repeated.
            turns = np.exp(2j * np.pi * offset_hz / 1e6 * np.arange(count))
            return replace(got, iq=(got.iq * turns).astype(np.complex64))

    return lambda ris: Offset(config.scene, config.impairments, config.radios, 0, ris, config.seed)


def test_it_takes_two_beacons_to_say_that_a_reference_is_not_shared(small):
    config = small(QUICK | {"impairments.enabled": True, "rounds": 1})
    (played,) = run(config, front_end=off_by(config, iter([1000]))).rounds
    assert played.status == "done"
    assert "two beacons differ" in played.warnings[0]
    with pytest.raises(RuntimeError, match="Hz off the receiver, so they share no reference"):
        run(config, front_end=off_by(config, iter([1000, 1000])))


def test_rounds_without_a_feasible_design_or_a_frame_have_failed(small, tmp_path):
    with pytest.raises(RunError, match="2 failed in a row"):
        run(
            small({"scene.snr_db": -28, "scene.blockage_db": 0, "radios.max_pilot_factor": 1}),
            tmp_path,
        )
    history = History(tmp_path)
    assert [row.status for row in history.rows] == ["failed"] * 2
    assert "aggregated" not in " ".join(history.last.result.warnings)
    assert (tmp_path / "report.html").exists()


def test_a_failed_last_round_fails_the_run_and_is_played_again(small, tmp_path):
    config = small(QUICK | {"rounds": 4})
    with pytest.raises(RunError, match=r"round 4, with 2 failed.*receiver is away.*--resume"):
        run(config, tmp_path, front_end=failing_in(config, {3, 4}))
    assert run(config, tmp_path, resume=True).rounds == run(config).rounds


def test_a_failed_round_in_the_middle_stays_in_the_run(small, tmp_path):
    config = small(QUICK | {"rounds": 3})
    first = run(config, tmp_path, front_end=failing_in(config, {2}))
    assert [one.status for one in first.rounds] == ["done", "failed", "done"]
    assert run(config, tmp_path, resume=True).rounds == first.rounds


def test_a_round_whose_repeat_the_radios_deny_has_failed(small):
    class OnePayload(SoftwareChannel):
        payloads = 0

        def exchange(self, bursts, start, count):
            self.payloads += count > 600
            if self.payloads > 1:
                raise StreamError("The receiver is away.")
            return super().exchange(bursts, start, count)

    liar = {"attack.declared_scale": 50, "audit.on_suspicion": False, "scene.rx_antennas": 1}
    config = small(QUICK | liar | {"rounds": 1})
    parts = config.scene, config.impairments, config.radios, 0
    with pytest.raises(RunError, match="Sending again without the flagged devices failed"):
        run(config, front_end=lambda ris: OnePayload(*parts, ris, 0))


def test_a_run_starts_its_own_controller_again(small):
    before = set(psutil.Process().children())

    def kill(done, _total):
        if done == 1:
            (controller,) = set(psutil.Process().children()) - before
            controller.kill()
            # Wait for its last thread to end, and leave the reaping to the run.
            os.waitid(os.P_PID, controller.pid, os.WEXITED | os.WNOWAIT)

    result = run(small(), progress=kill)
    assert "was started again" in result.rounds[1].warnings[0]
    assert result.rounds[1].model_sha256 == run(small()).rounds[1].model_sha256


def test_a_run_stops_in_the_first_round_without_its_controller(small, monkeypatch):
    monkeypatch.setattr("airfl.control.station.link.ris._PAUSE_S", 0)
    with ExitStack() as stack:
        endpoint = stack.enter_context(threaded_controller(SimulatedDriver(Panel.ideal(6))))
        changes = {"ris.endpoint": endpoint, "ris.timeout_s": 0.3, "radios.retries": 0}
        with pytest.raises(RunError, match=f"round 2, with 1 failed.*{endpoint}"):
            run(small(changes | {"rounds": 9}), progress=lambda *_: stack.close())


def points(count, broken=False):
    inputs = torch.randn(count, 2, generator=torch.Generator().manual_seed(count))
    rows = list(zip(inputs.clone(), (inputs.sum(1) > 0).long(), strict=True))
    rows[count - 5][0][0] *= torch.nan if broken else 1
    return torch.utils.data.ConcatDataset([rows])


def test_the_twin_leaves_out_a_diverged_device_and_all_diverging_is_a_failure(small):
    def task(*broken):
        devices = [points(100 + k, k in broken) for k in range(3)]
        return Task(lambda: torch.nn.Linear(2, 2), devices, points(200))

    result = run(small(QUICK | {"learning.learning_rate": 0.5}), task=task(2))
    assert min(result.accuracy, result.ideal_accuracy) > 0.9
    with pytest.raises(RunError, match="diverged"):
        run(small(QUICK), task=task(0, 1, 2))


@pytest.fixture(scope="module")
def runs(small, tmp_path_factory):
    """Three runs: one, one of another seed, and one of the same settings on other noise."""
    folder, config = tmp_path_factory.mktemp("runs"), small(QUICK | {"rounds": 3})
    parts = config.scene, config.impairments, config.radios, 0
    run(config, folder / "own")
    run(change_config(config, {"seed": 7}), folder / "seed")
    run(config, folder / "twin", front_end=lambda ris: SoftwareChannel(*parts, ris, 5))
    return folder, config


@pytest.mark.parametrize(
    ("source", "name", "message"),
    [
        (
            "seed/round-0002.h5",
            "round-0002.h5",
            "round-0002.h5 is from another run: it has seed = 7",
        ),
        ("seed/round-0001.h5", "round-0001.h5", "round-0001.h5 is from another run"),
        ("twin/round-0003.h5", "round-0003.h5", "round-0003.h5 does not start from the model"),
        ("own/round-0002.h5", "round-0003.h5", "round-0003.h5 holds round 2"),
        ("own/round-0002.h5", "round-2.h5", "round-2.h5 holds round 2"),
        (None, "round-0002.h5", "round-0002.h5 is missing"),
        (None, "round-0001.h5", "round-0001.h5 is missing"),
    ],
)
def test_a_broken_chain_is_named_by_replay_resume_and_report(runs, tmp_path, source, name, message):
    folder = shutil.copytree(runs[0] / "own", tmp_path / "run")
    if source is None:
        (folder / name).unlink()
    else:
        shutil.copy(runs[0] / source, folder / name)
    again = replay(folder)
    assert (again.exit_status, message in again.errors[0]) == (2, True)
    assert message in History(folder).faults[0]
    with pytest.raises(InputError, match=message):
        run(runs[1], folder, resume=True)


def test_resume_says_how_to_get_past_a_last_file_that_is_cut_short(runs, tmp_path):
    folder = shutil.copytree(runs[0] / "own", tmp_path / "run")
    whole, last = replay(folder).recorded, folder / "round-0003.h5"
    last.write_bytes(last.read_bytes()[:9000])
    with pytest.raises(InputError, match=r"round-0003.h5: it is truncated.*move it out"):
        run(runs[1], folder, resume=True)
    last.unlink()
    assert replay(folder).warnings == ("The folder ends at round 2 of 3.",)
    changes = {"radios.buffer_s": 0.01, "learning.compare_ideal": False}
    resumed = run(change_config(runs[1], changes), folder, resume=True)
    assert resumed.rounds[2].model_sha256 == whole[2].model_sha256


def channels(path, seed):
    np.save(path, np.random.default_rng(seed).normal(size=(9, 4, 4)).view(complex))
    return {"scene.direct_file": path.with_suffix(".npy")}


def panel(path, seed):
    path.with_suffix(".csv").write_text(f"code,gain_db,phase_deg\n0,0,0\n1,-{seed},180\n")
    path.with_suffix(".toml").write_text(f'rows = 2\ncolumns = 3\nstates = "{path.name}.csv"\n')
    return {"ris.panel_file": path.with_suffix(".toml"), "ris.elements": 6}


@pytest.mark.parametrize("write", [channels, panel])
def test_resume_judges_a_file_by_its_content_and_not_its_name(small, tmp_path, write):
    def resume(name, seed, rounds):
        changes = QUICK | write(tmp_path / name, seed) | {"rounds": rounds}
        return run(small(changes), tmp_path / "run", resume=True)

    resume("first", 1, 1)
    with pytest.raises(InputError, match="cannot resume"):
        resume("first", 2, 2)
    assert len(resume("moved", 1, 2).rounds) == 2
