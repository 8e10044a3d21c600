import os
import re
import select
import signal
import time
from dataclasses import replace

import numpy as np
import pytest

from airfl.firmware_ris import (
    BusyError,
    Panel,
    PanelFaultError,
    RisClient,
    RisError,
    RisInputError,
    SimulatedDriver,
    StateLostError,
    local_controller,
    threaded_controller,
)

ONES, TWOS = [1] * 8, [2] * 8


@pytest.fixture
def connect(stack):
    return lambda driver: stack.enter_context(
        RisClient(stack.enter_context(threaded_controller(driver)))
    )


def test_the_acknowledgement_carries_the_panels_measured_states(connect):
    states = 10 ** (-5 / 20) * np.exp(1j * np.radians([0, 92]))
    driver = SimulatedDriver(Panel(2, 3, states, dead=(5,)))
    ris = connect(driver)
    assert ris.last is None
    assert ris.describe() == driver.panel
    applied = ris.set_phases(np.radians([45, 47, 225, 227, -360, 92]))
    assert applied is ris.last
    assert applied.codes.tolist() == [0, 1, 1, 0, 0, 0]
    np.testing.assert_array_equal(applied.reflection, [*states[[0, 1, 1, 0, 0]], 0])
    np.testing.assert_array_equal(applied.reflection, driver.reflection)


@pytest.mark.parametrize("bits", [None, 1, 3])
def test_stepping_a_codebook_applies_what_setting_each_row_does(connect, rng, bits):
    ris = connect(SimulatedDriver(replace(Panel.ideal(6, bits), dead=(2,))))
    phases = rng.uniform(-10, 10, (4, 6))
    promised = ris.load_codebook(phases=phases)
    for index in (3, 0, 2, 1):
        np.testing.assert_array_equal(ris.step(index).reflection, promised[index])
        np.testing.assert_array_equal(ris.set_phases(phases[index]).reflection, promised[index])
    error = np.delete(np.angle(promised * np.exp(-1j * phases)), 2, axis=1)
    assert np.abs(error).max() <= (np.pi / 2**bits if bits else 1e-12)


def test_the_reply_waits_until_the_panel_has_settled(connect):
    written = []
    panel = replace(Panel.ideal(8, 1), settle_s=0.1)
    applied = connect(SimulatedDriver(panel, lambda _: written.append(time.time()))).set_codes(ONES)
    assert written[0] + 0.099 <= applied.time <= time.time()


@pytest.mark.parametrize(
    ("method", "values", "words"),
    [
        ("set_codes", [1] * 7, r"shape \(8,\), not \(7,\)"),
        ("set_codes", [4] * 8, "0 to 3, not 4"),
        ("set_codes", [257] * 8, "0 to 3, not 257"),
        ("set_codes", [-1] * 8, "0 to 3, not -1"),
        ("set_codes", [0.5] * 8, "0 to 3, not 0.5"),
        ("set_codes", [np.nan] * 8, "0 to 3, not nan"),
        ("set_phases", [0] * 7 + [np.nan], "Phase 7 is NaN"),
        ("set_phases", [1j] * 8, "real numbers"),
        ("set_phases", [[0], [0, 1]], "differ in length"),
        ("step", -1, "whole number"),
    ],
)
def test_a_bad_pattern_is_refused_with_its_cause(lab, method, values, words):
    ris = lab.client()
    ris.set_codes(ONES)
    with pytest.raises(RisInputError, match=words):
        getattr(ris, method)(values)
    ris.verify()
    assert lab.codes == ONES


def test_a_codebook_past_the_size_limit_is_refused_before_it_is_sent(connect):
    ris = connect(SimulatedDriver(Panel.ideal(1024)))
    with pytest.raises(RisInputError, match="at most 16,777,216"):
        ris.load_codebook(phases=np.zeros((2048, 1024)))


def test_a_second_client_can_look_but_not_touch_until_the_first_leaves(lab):
    first, second = lab.client(), lab.client()
    first.load_codebook(codes=[ONES])
    first.step(0)
    with pytest.raises(BusyError, match=f"Process {os.getpid()}"):
        second.set_codes(TWOS)
    with pytest.raises(BusyError):
        second.load_codebook(codes=[TWOS])
    assert second.read().codes.tolist() == ONES
    assert second.status()["codebook"] == 1
    first.verify()
    first.close()
    assert second.set_codes(TWOS).codes.tolist() == lab.codes == TWOS
    with pytest.raises(StateLostError, match="changed after it was set"):
        first.verify()


def test_a_silent_client_keeps_the_panel_and_a_killed_one_loses_it(lab, spawn, monkeypatch):
    monkeypatch.setattr("airfl.firmware_ris.controller.GRACE_S", 0.1)
    holder, _ = spawn(
        "import sys; from airfl.firmware_ris import RisClient\n"
        "ris = RisClient(sys.argv[1]); ris.set_codes([1] * 8); print('held', flush=True)\n"
        "sum(range(10**15))  # Holds the interpreter's lock, as compiled code may.",
        lab.endpoint,
    )
    second = lab.client()
    for _ in range(3):
        with pytest.raises(BusyError, match=f"Process {holder.pid} .* has held"):
            second.set_codes(TWOS)
        time.sleep(0.1)
    holder.kill()
    holder.wait()
    time.sleep(0.1)
    assert second.set_codes(TWOS).codes.tolist() == TWOS


@pytest.mark.parametrize(
    "notice", [RisClient.verify, lambda ris: ris.step(0), lambda ris: ris.set_codes(ONES)]
)
def test_a_restart_is_reported_and_then_the_client_works_again(lab, notice):
    ris = lab.client(timeout_s=0.1, retries=50)
    ris.load_codebook(codes=[ONES])
    old = ris.step(0)
    lab.restart()
    assert ris.read().boot != old.boot
    with pytest.raises(StateLostError, match="restarted"):
        notice(ris)
    assert lab.codes == [0] * 8
    with pytest.raises(StateLostError):
        ris.verify()
    ris.set_codes(TWOS)
    ris.verify()
    with pytest.raises(StateLostError, match="codebook"):
        ris.step(0)


def test_a_restart_with_other_states_is_not_a_retryable_error(lab):
    ris = lab.client(timeout_s=0.1, retries=50)
    ris.describe()
    lab.restart(Panel.ideal(8, bits=1))
    with pytest.raises(RisError, match="another panel") as caught:
        ris.set_codes(ONES)
    assert not isinstance(caught.value, StateLostError)
    assert not lab.changes


def test_an_upset_that_only_an_onlooker_saw_still_reaches_the_holder(lab):
    ris = lab.client()
    ris.set_codes(ONES)
    lab.driver.write(np.zeros(8, np.uint8))
    assert lab.client().status()["faults"] == 1
    with pytest.raises(StateLostError, match="lost the last pattern"):
        ris.set_codes(TWOS)
    ris.set_codes(TWOS)
    ris.verify()


def test_a_driver_that_crashes_costs_one_pattern_and_not_the_controller(connect):
    ris = connect(SimulatedDriver(Panel.ideal(8, 2), lambda values: 1 / int(values[0].imag)))
    with pytest.raises(PanelFaultError, match="ZeroDivisionError"):
        ris.set_codes(TWOS)
    assert ris.last is None
    assert ris.set_codes(ONES).codes.tolist() == ONES


def test_an_unreachable_endpoint_is_named_and_its_request_is_not_delivered_later(lab):
    ris = lab.client(timeout_s=0.2, retries=1)
    ris.describe()
    lab.running.close()
    with pytest.raises(RisError, match=re.escape(lab.endpoint)) as caught:
        ris.set_codes(ONES)
    assert caught.value.exit_status == 1
    lab.restart()
    time.sleep(0.25)
    assert lab.client().status()["holder"] is None


@pytest.mark.parametrize(
    "endpoint",
    ["", "5555", "pi:5555", "tcp://pi", "tcp://*:5555", "tcp://pi:70000", "http://pi:80", "ipc://"],
)
def test_a_malformed_endpoint_is_bad_input(endpoint):
    with pytest.raises(RisInputError, match=re.escape(endpoint) or "''") as caught:
        RisClient(endpoint)
    assert caught.value.exit_status == 2


def test_the_local_controller_ignores_modules_in_the_current_folder(tmp_path, monkeypatch):
    (tmp_path / "zmq.py").write_text("raise SystemExit(9)")
    monkeypatch.chdir(tmp_path)
    panel = Panel(64, 128, np.array([0.5, 0.5j]), wiring=tuple(range(8191, -1, -1)))
    with local_controller(panel) as endpoint, RisClient(endpoint) as ris:
        assert ris.describe() == panel
    with pytest.raises(RisError, match="did not answer"):
        RisClient(endpoint, timeout_s=0.05).describe()


@pytest.mark.skipif(not hasattr(os, "pidfd_open"), reason="needs Linux's pidfd")
def test_the_local_controller_ends_when_its_parent_is_killed(spawn, stack):
    parent, child = spawn(
        "import psutil, time; from airfl.firmware_ris import *\n"
        "with local_controller(Panel.ideal(4)):\n"
        "    print(psutil.Process().children()[0].pid, flush=True); time.sleep(60)"
    )
    ended = os.pidfd_open(int(child))
    stack.callback(os.close, ended)
    assert not select.select([ended], [], [], 0)[0]
    parent.send_signal(signal.SIGKILL)
    assert select.select([ended], [], [], 10)[0]
