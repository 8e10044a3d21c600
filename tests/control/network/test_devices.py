"""Whole runs with devices on their own: as threads on the virtual lab, and once as processes."""

import os
import signal
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from airfl.control import (
    InputError,
    RunError,
    Task,
    load_config,
    open_uplink,
    replay,
    run,
    run_device,
)
from airfl.control.cli.device import device_processes, free_endpoint
from airfl.control.config import change_config, dump_config
from airfl.control.device.limits import ForbiddenError, check
from airfl.control.device.service import Service
from airfl.control.experiments import distributed
from airfl.control.learning import datasets
from airfl.control.learning.state import ModelState
from airfl.control.learning.trainer import Trainer
from airfl.control.messages import commands
from airfl.control.network import protocol, terms
from airfl.control.network.hub import open_hub
from airfl.control.network.roll import call_roll
from airfl.control.station.link.ris import simulated_panel
from airfl.control.traces.roundfile import read_round
from airfl.dsp.sync.offsets import Clock
from airfl.dsp.waveform.frame import Frame
from airfl.hil import RadioError
from airfl.hil.lab.virtual import virtual_lab
from airfl.hil.radios.pluto import load_libiio
from airfl.hil.radios.rig import RadioRig

TINY = {
    "rounds": 1,
    "audit.every": 1,
    "ris.elements": 0,
    "ris.bits": 0,
    "scene.blockage_db": 0,
    "scene.snr_db": 35,
    "scene.direct_fading": "rician",
    "radios.lead_s": 0.002,
    "learning.learning_rate": 0.1,
    "network.timeout_s": 60,
}


def model():
    return nn.Sequential(nn.Linear(40, 10), nn.BatchNorm1d(10), nn.ReLU(), nn.Linear(10, 2))


def blobs(seed):
    inputs = torch.randn(96, 40, generator=torch.Generator().manual_seed(seed))
    labels = torch.arange(96) % 2
    return inputs + labels[:, None], labels


STATION = Task.for_station(model, blobs(9))


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def lab_for(stack):
    def make(preset="pluto", **changes):
        try:
            load_libiio()
        except RadioError as error:
            pytest.skip(str(error))
        config = load_config(preset, TINY | changes)
        world = config.scene, config.impairments, config.radios, simulated_panel(config.ris)
        lab = stack.enter_context(virtual_lab(*world, config.seed))
        radios = lab.radios.model_dump(mode="json")
        return change_config(config, {"radios": radios, "network.endpoint": free_endpoint()}), lab

    return make


@pytest.fixture
def bed(stack, monkeypatch):
    """Starts devices as threads, each with its own radio. `before` sees each instruction."""
    bed = SimpleNamespace(before=lambda number, instruction: None, errors=[])
    answer, train, one_at_a_time = Service.answer, Trainer.train, threading.RLock()

    @contextmanager
    def in_this_process(scene, radios, part, patience_s=None):
        with closing(RadioRig(scene, radios, part)) as rig:
            rig.open()
            yield rig

    def watched(service, instruction):
        return bed.before(service._number, instruction) or answer(service, instruction)

    def alone(work):  # Training seeds torch's global generator.
        def locked(*arguments, **options):
            with one_at_a_time:
                return work(*arguments, **options)

        return locked

    def start(config, number, task=None):
        own = {
            "radios.devices": [config.radios.devices[number].model_dump()],
            "radios.receiver": None,
        }
        task, until = task or Task.for_device(model, blobs(number)), threading.Event()

        def serve():
            try:
                run_device(change_config(config, own), number, task=task, until=until)
            except (InputError, InterruptedError) as error:
                bed.errors.append(error)

        thread = threading.Thread(target=serve)
        thread.start()
        stack.callback(thread.join)
        stack.callback(until.set)

    monkeypatch.setattr(distributed, "open_radio_part", in_this_process)
    monkeypatch.setattr(Service, "answer", watched)
    monkeypatch.setattr(Trainer, "train", alone(train))
    monkeypatch.setattr(Trainer, "__init__", alone(Trainer.__init__))
    bed.start = start
    bed.start_all = lambda config: [start(config, k) for k in range(config.scene.devices)]
    return bed


def step_error(path):
    """Train the included devices again, and return the recorded step's error over their mean's."""
    played = read_round(path, captures=False)
    config, start, result = played.config, played.before.model, played.result
    trainer = Trainer(Task(model, [*map(blobs, range(3))], blobs(9)), config.learning, config.seed)
    rows = [k for k, device in enumerate(result.devices) if device.included]
    exact = np.mean(
        [trainer.train(start, k, result.round).change_from(start) for k in rows], axis=0
    )
    return np.sum((played.after.model.change_from(start) - exact) ** 2) / (exact @ exact)


def included(played):
    assert not any(device.flagged for device in played.devices)
    return [k for k, device in enumerate(played.devices) if device.included]


def test_a_run_apart_gives_the_mean_resumes_and_replays_with_no_update_by_wire(
    lab_for, bed, tmp_path
):
    config, lab = lab_for()
    asked = set()
    bed.before = lambda _, instruction: asked.add(type(instruction))
    bed.start_all(config)
    station = change_config(config, {"radios.devices": []})
    run(station, tmp_path, task=STATION)
    assert lab.muted
    result = run(change_config(station, {"rounds": 2}), tmp_path, task=STATION, resume=True)
    assert [included(one) for one in result.rounds] == [[0, 1, 2]] * 2
    assert all(device.recovered for device in result.rounds[1].devices)
    assert max(step_error(tmp_path / f"round-000{index}.h5") for index in (1, 2)) < 0.03
    assert (result.rounds[1].mse_measured, result.ideal_accuracy) == (None, None)
    assert "no error-free learning" in " ".join(result.warnings)
    assert protocol.Reveal not in asked
    again = replay(tmp_path, task=STATION)
    assert [one.model_sha256 for one in again.rounds] == [r.model_sha256 for r in result.rounds]
    whole = Task(model, [*map(blobs, range(3))], blobs(9))
    together = change_config(config, {"network.endpoint": None, "rounds": 3})
    with pytest.raises(InputError, match="on their own computers, so it cannot resume"):
        run(together, tmp_path, task=whole, resume=True)


@pytest.mark.parametrize("older", [False, True], ids=["this release", "without extensions"])
def test_devices_apart_send_again_and_back_off_if_they_know_how(lab_for, bed, monkeypatch, older):
    troubles = {"impairments.saturation_db": 0, "impairments.interference.packet_duty": 0.25}
    troubles |= {"impairments.interference.packet_s": [1e-4, 2e-4], "audit.every": 0}
    config, _ = lab_for(**troubles | {"scene.devices": 2, "rounds": 2})
    if older:
        monkeypatch.setattr(terms, "EXTENSIONS", ("its extensions", "none"))
    asked = set()
    bed.before = lambda _, instruction: asked.update({type(getattr(instruction, "load", None))})
    bed.start_all(config)
    rounds = run(change_config(config, {"radios.devices": []}), task=STATION).rounds
    assert [included(one) for one in rounds] == [[0, 1]] * 2
    assert any(one.resent_symbols for one in rounds)
    assert (commands.LoadRetransmission in asked) != older
    assert ("an older airfl on the device" in " ".join(rounds[0].warnings)) == older


@pytest.mark.parametrize(
    ("preset", "changes"),
    [("usrp", {}), ("pluto", {"radios.lockstep": False, "radios.lead_s": 0.001})],
    ids=["usrps", "flowing streams"],
)
def test_scoring_by_name_measures_the_sum(lab_for, bed, preset, changes):
    config, lab = lab_for(preset, **{"scene.devices": 2, "network.scoring": True})
    config = change_config(config, changes)
    bed.start_all(config)
    (played,) = run(config, task=STATION).rounds
    assert played.mse_measured < 0.03
    assert [device.exact for device in played.devices] == [True, True], played.warnings
    assert lab.muted


@pytest.mark.parametrize(
    "changes",
    [{"payload.keep": 0.8, "payload.part_weights": 1000}, {"payload.scheme": "digital"}],
    ids=["top-k in parts", "digital"],
)
def test_devices_apart_send_parts_of_a_support_or_in_turn(lab_for, bed, changes):
    def wide():
        return nn.Sequential(nn.Linear(40, 40), nn.ReLU(), nn.Linear(40, 2))

    config, _ = lab_for(**{"scene.devices": 2, "network.scoring": True, "rounds": 2} | changes)
    for number in range(2):
        bed.start(config, number, Task.for_device(wide, blobs(number)))
    for played in run(config, task=Task.for_station(wide, blobs(9))).rounds:
        assert [device.exact for device in played.devices] == [True, True], played.warnings
        assert played.step_nmse < 0.05


def test_devices_apart_may_have_their_own_scheme_and_training(lab_for, bed, tmp_path):
    class Analog:
        coherent = weighted = True

        def encode(self, update, rng):
            scale = np.sqrt(np.mean(update**2))
            return update / scale + 0j, scale

        def decode(self, received):
            return received.sum.real * received.unit

    def train(model, loader):
        for parameter in model.parameters():
            parameter.data += torch.randn(parameter.shape)

    changes = {"scene.devices": 2, "network.scoring": True, "payload.scheme": Analog()}
    config, _ = lab_for(**changes)
    bed.start(config, 0, Task.for_device(model, blobs(0), train=train))
    bed.start(config, 1)
    (played,) = run(config, tmp_path, task=STATION).rounds
    assert played.step_nmse < 0.05
    assert read_round(tmp_path / "round-0001.h5").gradient_norm is None


def test_open_uplink_runs_on_virtual_plutos_and_mutes_them(lab_for, rng):
    config, lab = lab_for()
    vectors = rng.normal(size=(3, 1000))
    with open_uplink(change_config(config, {"network.endpoint": None})) as uplink:
        error = uplink.mean(vectors).value - vectors.mean(axis=0)
        assert lab.muted
    assert np.var(error) < 0.02 / 3


@pytest.mark.parametrize("moment", [commands.LoadPayload, commands.LoadRedundancy])
def test_a_device_that_returns_in_mid_round_with_other_data_waits_for_the_next(
    lab_for, bed, tmp_path, moment
):
    config, _ = lab_for(**{"rounds": 2, "radios.retries": 0, "audit.every": 1})
    armed = []

    def crash_once_loaded(number, instruction):
        if number == 1 and not bed.errors and isinstance(instruction, moment):
            armed.append(True)
        elif number == 1 and not bed.errors and armed:
            bed.start(config, 1, Task.for_device(model, blobs(5)))
            raise InterruptedError
        elif number == 0 and bed.errors and isinstance(instruction, protocol.Unmute):
            wait_for(lambda: call_roll(config)[1].joined)

    bed.before = crash_once_loaded
    bed.start_all(config)
    first, second = run(config, tmp_path, task=STATION).rounds
    assert "Device 1 left the round" in " ".join(first.warnings)
    assert {0, 2} <= {*included(first)}
    assert not first.devices[1].recovered
    assert step_error(tmp_path / "round-0001.h5") < 0.03
    assert second.devices[1].recovered
    assert "Device 1 holds other data than in earlier rounds." in second.warnings


def test_late_commands_cost_no_retry_and_bad_devices_only_their_own_round(lab_for, bed, tmp_path):
    config, _ = lab_for(**{"scene.devices": 4, "radios.retries": 0, "audit.every": 0})
    delays = [10**6]

    def misbehave(number, instruction):
        if number == 0 and delays and (send := getattr(instruction, "send", None)) and send.clock:
            vars(send)["at"] -= delays.pop()
        liar = number == 2 and isinstance(instruction, commands.Train)
        return commands.Ready(96, 1.0, np.zeros(3)) if liar else None

    bed.before = misbehave
    for number in range(3):
        bed.start(config, number)
    bed.start(config, 3, Task.for_device(lambda: nn.Linear(40, 2), blobs(3)))
    (played,) = run(config, tmp_path, task=STATION).rounds
    assert included(played) == [0, 1]
    assert step_error(tmp_path / "round-0001.h5") < 0.03
    assert read_round(tmp_path / "round-0001.h5").radios["late"] == 1
    assert "Device 2 missed the round: its declarations were out of range." in played.warnings
    assert "the number of weights is 82 on the device, but 452" in str(bed.errors[0])


def test_a_station_without_devices_gives_up_and_has_read_no_training_file(
    lab_for, bed, monkeypatch
):
    config, _ = lab_for(**{"network.join_s": 0.1})
    read, read_idx = [], datasets.read_idx
    monkeypatch.setattr(datasets, "read_idx", lambda *a: read.append(a[0].name[:4]) or read_idx(*a))
    with pytest.raises(RunError, match=r"No device joined .* within network\.join_s = 0\.1 s"):
        run(config)
    assert read == ["t10k"] * 2


@pytest.mark.parametrize(
    ("preset", "changes", "number", "message"),
    [
        ("demo", {}, 0, "software channel the samples would go by wire"),
        ("pluto", {"radios.mode": "sequential"}, 0, "updates would go to it by wire"),
        ("pluto", {}, 3, "no device 3"),
        ("pluto", {"network.endpoint": None}, 0, "network.endpoint is missing"),
        ("pluto", {}, 1, r"radios.devices\[1\].address is missing"),
    ],
)
def test_what_cannot_be_spread_over_computers_is_refused(preset, changes, number, message):
    config = load_config(preset, {"network.endpoint": free_endpoint()} | changes)
    with pytest.raises(ValueError, match=message):
        run_device(config, number)


FRAME, BEAM, CLOCK = Frame.of_data(3, 100), np.ones(1, complex), Clock(0, 0, 0.1, 2400)
MODEL = ModelState(np.zeros(4), np.zeros(0))
PAYLOAD = commands.LoadPayload(FRAME, BEAM, 1.0)
AGAIN = commands.LoadRetransmission(FRAME, BEAM, 1.0, rows=np.arange(2))


@pytest.mark.parametrize(
    ("command", "changes", "message"),
    [
        (PAYLOAD, {"amplitude": 1.5}, "power"),
        (PAYLOAD, {"beam": 1.5 * BEAM}, "power"),
        (PAYLOAD, {"beam": np.zeros(2, complex)}, "other antennas"),
        (PAYLOAD, {"frame": replace(FRAME, sections=10**9)}, "more than"),
        (PAYLOAD, {"frame": replace(FRAME, block_symbols=-1)}, "negative"),
        (commands.LoadBackedOff(PAYLOAD, 3.0), {"back_off_db": -3.0}, "power"),
        (commands.LoadBackedOff(PAYLOAD, 3.0), {"load": replace(PAYLOAD, amplitude=2)}, "power"),
        (commands.LoadLongBeacon(0, factor=4), {"factor": 10**6}, "beacon"),
        (AGAIN, {"rows": np.arange(50)}, "those symbols"),
        (AGAIN, {"amplitude": 1.5}, "power"),
        (commands.LoadPilots(FRAME), {"repeats": 10**9}, "more than"),
        (commands.Send(0, CLOCK), {"clock": replace(CLOCK, frequency=0.2)}, "out of its band"),
        (commands.Send(0, CLOCK), {"clock": replace(CLOCK, carrier=1)}, "another carrier"),
        (commands.Train(1, MODEL), {"model": ModelState(np.zeros(5), np.zeros(0))}, "another size"),
    ],
)
def test_a_device_obeys_nothing_past_its_own_file(command, changes, message):
    config = load_config("pluto")
    check(command, config, MODEL)
    with pytest.raises(ForbiddenError, match=message):
        check(replace(command, **changes), config, MODEL)


def test_a_device_process_mutes_when_it_stalls_and_when_the_station_is_silent_or_gone(
    lab_for, stack, tmp_path
):
    config, lab = lab_for(**{"scene.devices": 1, "network.timeout_s": 1.0})
    (tmp_path / "lab.toml").write_text(dump_config(config), encoding="utf-8")
    (process,) = stack.enter_context(device_processes(tmp_path / "lab.toml", 1))
    patient = config.network.model_copy(update={"timeout_s": 600})
    with open_hub(patient, [{}]) as hub:

        def ask(instruction):
            hub.gather(120, everyone=True)
            member = hub.members()[0]
            hub.post({member: instruction})
            hub.collect([member], 120, "it was slow")
            return member.report

        def unmute():
            wait_for(lambda: ask(protocol.Unmute()) == commands.Done() and not lab.muted)

        assert "network.scoring is false" in ask(protocol.Reveal()).reason
        unmute()
        with hub._lock:  # No beat goes out.
            wait_for(lambda: lab.muted)
        assert ask(commands.LoadBeacon(0)).own is False
        unmute()
        os.kill(process, signal.SIGSTOP)
        try:
            wait_for(lambda: lab.muted)
        finally:
            os.kill(process, signal.SIGCONT)
        unmute()
        os.kill(process, signal.SIGKILL)
        wait_for(lambda: lab.muted)
