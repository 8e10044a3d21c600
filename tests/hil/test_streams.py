"""Buffers that run dry as real ones do, and streams that survive a slow computer."""

import json
import subprocess
import sys
import time
from contextlib import nullcontext, suppress
from textwrap import dedent

import numpy as np
import pytest
import typer

from airfl.control import InputError, RunError, load_config, run
from airfl.control.cli.calibrate import calibrate
from airfl.control.experiments import calibration
from airfl.firmware_ris import Panel
from airfl.hil import Burst, Impairments, Radios, Scene, SoftwareChannel, StreamError
from airfl.hil.frontend import LateError, XrunError
from airfl.hil.lab.virtual import virtual_lab


@pytest.mark.parametrize(("pause", "dry"), [(11_900, False), (12_100, True)])
def test_three_blocks_are_queued_and_the_dac_does_not_wait(make_lab, pause, dry):
    _, lab = make_lab("usrp", ["usrp"])
    bench, site = lab.bench, lab.devices[0].site
    with bench.lock:
        output = bench.open_output(site, depth=4, cyclic=False)
        for _ in range(6):
            bench.write(output, np.zeros((2, 4000), np.complex64))
        bench.advance(bench.clock + pause)
    assert ("underflow" in site.lost) == dry


@pytest.mark.parametrize("wall_clock", [False, True])
def test_only_on_the_wall_clock_does_time_pass_by_itself(wall_clock):
    radios = Radios(receiver={"kind": "usrp"})
    with virtual_lab(Scene(), Impairments(), radios, Panel.ideal(4, 1), 0, wall_clock) as lab:
        bench, site, block = lab.bench, lab.devices[0].site, np.zeros((2, 4000), np.complex64)
        with bench.lock:
            output = bench.open_output(site, depth=4, cyclic=False)
            bench.write(output, block)
            time.sleep(0.03)
            bench.write(output, block)
    assert ("underflow" in site.lost) == wall_clock
    assert lab.radios.lockstep != wall_clock


def test_the_streams_run_on_while_a_slow_caller_prepares_its_burst(make_lab, connect, waveform):
    scene, lab = make_lab()
    rig = connect(scene, lab, lockstep=False, lead_s=0.02)
    rig.start(1, 0)
    now = rig.now()
    with lab.bench.lock:
        until = lab.bench.clock + 200_000
        assert lab.bench.lock.wait_for(lambda: lab.bench.clock > until or lab.bench.idle, 30)
    assert not lab.devices[0].site.lost
    with pytest.raises(LateError):
        rig.exchange({0: Burst(now, waveform(100))}, now, 100)


def test_a_stream_that_is_itself_held_up_says_underflow(make_lab, connect, waveform):
    scene, lab = make_lab()
    rig = connect(scene, lab)
    rig.start(1, 0)
    with lab.bench.lock:
        lab.bench.advance(lab.bench.clock + 100_000)
    with pytest.raises(StreamError, match="underflow"):
        rig.exchange({0: Burst(rig.now(), waveform(100))}, rig.now(), 100)


PROBE = 704


class Slow:
    """Radios behind a computer that takes `seconds(lengths)` of the lab's time for an exchange."""

    def __init__(self, rig, seconds):
        self._rig, self._seconds, self.lengths = rig, seconds, []

    def __getattr__(self, name):
        return getattr(self._rig, name)

    def exchange(self, bursts, start, count):
        self.lengths.append(count)
        if seconds := self._seconds(self.lengths):
            self._rig.idle_until(self._rig.now() - 22_000 + round(1e6 * seconds))
        return self._rig.exchange(bursts, start, count)


@pytest.mark.parametrize(
    ("seconds", "said"),
    [
        (
            lambda seen: 0.2 * (len(seen) == 2 or (seen.count(PROBE) == 4 and seen[-1] == PROBE)),
            "held the payload up by 0.2",
        ),
        (lambda seen: 0.06, "times radios.lead_s"),
    ],
    ids=["pauses", "always"],
)
def test_a_slow_computer_costs_a_round_time_and_no_attempt(make_lab, connect, small, seconds, said):
    scene, lab = make_lab(devices=["pluto"] * 3, scene={"snr_db": 35}, lead_s=0.002)
    changes = {"scene.rx_antennas": 2, "scene.tx_antennas": 1, "ris.elements": 0, "rounds": 1}
    config = small(changes | {"sounding.tracking": True, "audit.every": 1})
    rig = connect(scene, lab)
    (played,) = run(config, front_end=lambda _: Slow(rig, seconds)).rounds
    assert [said in warning for warning in played.warnings] == [True]
    assert played.mse_measured < 0.01
    assert [device.exact for device in played.devices] == [True] * 3


def test_nothing_is_compiled_while_a_transmitter_is_on():
    code = """
        import numba.core.dispatcher as dispatcher
        from airfl.control import load_config, run
        from airfl.hil import SoftwareChannel
        from airfl.hil.air import Air

        class Radios(SoftwareChannel):
            def start(self, *arguments):
                dispatcher.Dispatcher.compile = lambda self, _: print(self) or compile(self, _)
                return super().start(*arguments)

            def stop(self):
                dispatcher.Dispatcher.compile = compile

        Air.warm_up()
        compile = dispatcher.Dispatcher.compile
        for more in ({}, {"design.min_sinr_db": 50}, {"sounding.echoes": "always"}):
            small = {"rounds": 1, "audit.every": 1, "ris.elements": 7, "impairments.enabled": True}
            c = load_config("room", small | more | {"learning.images_per_device": 8})
            run(c, front_end=lambda ris: Radios(c.scene, c.impairments, c.radios, 7, ris, 0))
    """
    done = subprocess.run([sys.executable, "-c", dedent(code)], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr


def test_calibrate_lengthens_buffers_that_run_dry_and_proposes_from_what_it_saw(monkeypatch):
    class Busy(SoftwareChannel):
        def exchange(self, *arguments):
            if self._radios.buffer_s < 0.01:
                raise XrunError("It had an underflow. Raise radios.buffer_s.")
            return super().exchange(*arguments)

        def describe(self):
            return {"margin": {"stall_s": 0.03, "preparing_s": 0.02}}

    def open_radios(c, surface):
        return nullcontext(Busy(c.scene, c.impairments, c.radios, 0, surface.reflection, 0))

    monkeypatch.setattr(calibration, "open_radios", open_radios)
    found = calibration.calibrate(load_config("demo", {"ris.elements": 0, "scene.rx_antennas": 2}))
    assert len(found.failures) == 1
    assert (found.margin.buffer_s, found.margin.lead_s) == (0.02, 0.045)


def test_the_rig_reports_how_long_a_stream_was_held_up(make_lab, connect):
    scene, lab = make_lab()
    rig = connect(scene, lab, lockstep=False, lead_s=2)
    rig.start(1, 0)
    with lab.bench.lock:
        time.sleep(0.1)
    now = rig.now()
    time.sleep(0.01)
    with suppress(LateError):
        rig.exchange({}, now, 100)
    margin = rig.describe()["margin"]
    assert margin["stall_s"] > 0.05
    assert margin["preparing_s"] >= 0.01


def test_calibrate_writes_one_file_also_when_it_fails(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    small = ["scene.rx_antennas=1", "ris.elements=0", "radios.retries=0"]
    with pytest.raises(RunError):
        calibrate(changes=[*small, "scene.power_dbm=-60", "impairments.enabled=true"])
    (path,) = tmp_path.glob("calibration-*.json")
    failed = json.loads(path.read_text())
    assert "found no frame" in failed["error"]
    assert failed["config"]["scene"]["power_dbm"] == -60
    with pytest.raises(typer.Exit):
        calibrate(changes=small, as_json=True, path=path)
    assert json.loads(path.read_text())["calibration"] == json.loads(capsys.readouterr().out)
    path.write_text("{}")
    with pytest.raises(InputError, match="not written by calibrate"):
        calibrate(path=path)
