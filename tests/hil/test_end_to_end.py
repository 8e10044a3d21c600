"""Whole runs on the virtual lab, through the unmodified front end for radios."""

import json
import signal
import subprocess
import time

import pytest

from airfl.control import run
from airfl.control.config import change_config, dump_config, load_config
from airfl.control.station.link.ris import simulated_panel
from airfl.hil.lab.virtual import virtual_lab

SHORT = {
    "rounds": 1,
    "audit.every": 1,
    "ris.elements": 15,
    "scene.blockage_db": 15,
    "radios.lead_s": 0.002,
    "learning.images_per_device": 200,
    "learning.hidden_units": 8,
}


@pytest.fixture
def lab_for(request, stack):
    def make(preset, **changes):
        if preset == "pluto":
            request.getfixturevalue("libiio")
        config = load_config(preset, {**SHORT, **changes})
        settings = config.scene, config.impairments, config.radios
        lab = stack.enter_context(virtual_lab(*settings, simulated_panel(config.ris), config.seed))
        reaching = {"radios": lab.radios.model_dump(mode="json"), "ris.endpoint": lab.ris_endpoint}
        return change_config(config, reaching), lab

    return make


def assert_sound(played, devices):
    # A device that is missing from the sum, or out of phase, adds an error of about 1.
    assert played.mse_measured < 0.03
    assert played.accuracy == pytest.approx(played.ideal_accuracy, abs=0.02)
    assert [device.exact for device in played.devices] == [True] * devices


@pytest.mark.parametrize(
    ("preset", "mode", "devices"),
    [
        ("pluto", "free-running", 2),
        ("pluto", "sequential", 3),
        ("usrp", "shared-reference", 3),
        ("usrp", "free-running", 3),
    ],
)
def test_each_way_to_run_gives_the_sum_and_passes_its_audit(lab_for, preset, mode, devices):
    config, lab = lab_for(preset, **{"radios.mode": mode, "scene.devices": devices})
    result = run(config)
    assert result.mode == mode
    (played,) = result.rounds
    # A free-running radio's LO leak is a tone, and a stray symbol may be sent again.
    assert all("LO leak" in x.text or x.code == "symbols-damaged" for x in played.findings)
    assert played.resent_symbols < 0.02 * played.payload_symbols
    assert_sound(played, devices)
    assert lab.muted


def test_an_overflow_costs_a_retry(lab_for):
    config, lab = lab_for("pluto")
    lab.bench.at(0.5, lambda: lab.receiver.lose_samples("overflow"))
    (played,) = run(config).rounds
    assert [warning.count("overflow") for warning in played.warnings] == [1]
    assert_sound(played, 3)


def test_a_drop_out_costs_that_device_its_round_and_no_more(lab_for):
    config, lab = lab_for("pluto", rounds=2, **{"audit.every": 0})
    lab.bench.at(0.5, lab.devices[1].unplug)
    first, second = run(config, progress=lambda *_: lab.devices[1].plug()).rounds
    assert [device.included for device in first.devices] == [True, False, True]
    assert not first.devices[1].flagged
    assert all(device.included for device in second.devices)
    assert max(first.mse_measured, second.mse_measured) < 0.03
    assert lab.muted


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_the_commands_take_the_pluto_preset_from_nothing_to_an_audited_round(
    libiio, airfl_command, cli, tmp_path
):
    path = tmp_path / "lab.toml"
    changes = [f"--set={key}={value}" for key, value in SHORT.items()]
    command = [*airfl_command, "virtual-lab", "pluto", "--write-config", path, *changes]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as lab:
        try:
            wait_for(path.exists, lab)
            result = json.loads(cli("run", path, "--out", "run", "--json").stdout)
        finally:
            lab.send_signal(signal.SIGINT)
        assert lab.communicate(timeout=30)[1] == b""
    assert lab.returncode == 0
    assert result["mode"] == "shared-reference"
    assert result["rounds"][0]["mse_measured"] < 0.03
    assert [device["recovered"] for device in result["rounds"][0]["devices"]] == [True] * 3


def test_sigterm_ends_a_run_with_every_transmitter_muted(lab_for, airfl_command, tmp_path):
    config, lab = lab_for("usrp", rounds=1000)
    (tmp_path / "lab.toml").write_text(dump_config(config), encoding="utf-8")
    with subprocess.Popen([*airfl_command, "run", "lab.toml"], cwd=tmp_path) as process:
        try:
            wait_for(lambda: not lab.muted, process)
        finally:
            process.terminate()
        assert process.wait(60) == 128 + signal.SIGTERM
    assert lab.muted
