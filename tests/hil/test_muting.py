"""However a process that drives radios ends, the transmitters end up silent."""

import os
import signal
import subprocess
import sys
import time

import pytest

from airfl.hil import Impairments, StreamError, open_front_end

SCRIPT = """
import signal, sys
import numpy as np
from airfl.hil import Burst, Impairments, Radios, Scene, open_front_end

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
scene, radios = Scene.model_validate_json(sys.argv[1]), Radios.model_validate_json(sys.argv[2])
with open_front_end(scene, Impairments(), radios, 0, None, 0) as front_end:
    front_end.start(1, 0)
    print("on the air", flush=True)
    while True:
        now = front_end.now()
        front_end.exchange({k: Burst(now, np.ones((1, 50_000))) for k in range(2)}, now, 50_000)
"""


@pytest.fixture
def mixed(make_lab):
    return make_lab("pluto", ["pluto", "usrp"])


def opened(scene, lab):
    return open_front_end(scene, Impairments(), lab.radios, 0, None, 0)


def test_transmitters_are_on_only_between_start_and_stop_or_an_error(mixed):
    _, lab = mixed

    def session():
        with opened(*mixed) as front_end:
            assert lab.muted
            front_end.start(1, 0)
            assert not any(device.muted for device in lab.devices)
            front_end.stop()
            assert lab.muted
            front_end.start(2, 0)
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        session()
    assert lab.muted


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_signal_in_the_middle_of_a_burst_mutes_them(mixed, name):
    scene, lab = mixed
    command = [sys.executable, "-c", SCRIPT, scene.model_dump_json(), lab.radios.model_dump_json()]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True
    ) as script:
        try:
            assert script.stdout.readline() == b"on the air\n"
            time.sleep(0.1)
            assert not lab.muted
        finally:
            os.killpg(script.pid, getattr(signal, name))  # As a terminal does, to the whole group.
        errors = script.communicate(timeout=60)[1]  # The radios' process holds this pipe too.
    assert lab.muted
    assert errors.count(b"Traceback") == (name == "SIGINT")


@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_the_death_of_the_radios_process_mutes_them_and_costs_one_attempt(mixed, name):
    _, lab = mixed
    with opened(*mixed) as front_end:
        front_end.start(1, 0)
        front_end._child.process.send_signal(getattr(signal, name))
        with pytest.raises(StreamError, match="process died"):
            front_end.exchange({}, front_end.now(), 100)
        assert lab.muted
        assert front_end.describe()["radios"]
        assert front_end.start(1, 1) == {0, 1}
    assert lab.muted
