"""Buffers that run dry as real ones do, and streams that survive a slow computer."""

import time

import numpy as np
import pytest

from airfl.firmware_ris import Panel
from airfl.hil import Burst, Impairments, Radios, Scene, StreamError
from airfl.hil.frontend import LateError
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
