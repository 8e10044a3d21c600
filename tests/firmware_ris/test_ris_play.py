"""Playing a codebook on the controller's timer."""

import struct
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from airfl.firmware_ris import (
    BusyError,
    Panel,
    PanelFaultError,
    RisClient,
    RisInputError,
    SimulatedDriver,
    StateLostError,
    threaded_controller,
)
from airfl.firmware_ris.controller import Controller
from airfl.firmware_ris.drivers import timing

PANEL = Panel.ideal(8, bits=1)
BOOK = np.eye(8, dtype=np.uint8)[:4]
SIGNS = 1 - 2.0 * BOOK
LOAD_CODES, PLAY, PLAYED = 9, 11, 12


@pytest.fixture
def connect(stack):
    """Serve a driver, and return a client that has loaded BOOK, and one that looks on."""

    def start(driver):
        endpoint = stack.enter_context(threaded_controller(driver))
        ris, other = (stack.enter_context(RisClient(endpoint, timeout_s=5)) for _ in range(2))
        ris.load_codebook(codes=BOOK)
        return ris, other

    return start


def test_every_row_is_shown_in_turn_and_the_last_stays(connect):
    changes = []
    ris, _ = connect(SimulatedDriver(PANEL, changes.append, like="spi"))
    ris.step(2)
    ris.play(0.002, 0.01)
    played = ris.played()
    np.testing.assert_allclose(changes[1:], SIGNS, atol=1e-9)
    np.testing.assert_allclose(played.reflections, SIGNS, atol=1e-9)
    assert (played.times_s > 0.0099 + 0.002 * np.arange(4)).all()
    assert ris.last.codes.tolist() == BOOK[-1].tolist()
    ris.verify()
    ris.step(0)


def test_a_world_with_its_own_clock_has_the_schedule_before_play_returns(connect):
    calls = []
    driver = SimulatedDriver(PANEL, calls.append, like="spi", on_play=lambda *a: calls.append(a))
    ris, _ = connect(driver)
    ris.play(10, 15)
    ((reflections, dwell_s, delay_s),) = calls
    np.testing.assert_allclose(reflections, SIGNS, atol=1e-9)
    assert (dwell_s, delay_s, ris.played().times_s.tolist()) == (10, 15, [15, 25, 35, 45])
    ris.verify()


@pytest.mark.parametrize(
    ("like", "low", "high"), [("spi", 272e-6, 5e-4), ("opensourceris", 0.00624, 0.00626)]
)
def test_the_shortest_dwell_is_the_lines_time_and_the_settling(stack, like, low, high):
    driver = SimulatedDriver(replace(Panel.ideal(256, 1), settle_s=0.001), like=like)
    ris = stack.enter_context(RisClient(stack.enter_context(threaded_controller(driver))))
    assert low < ris.shortest_dwell_s() - 0.001 < high


def test_a_driver_with_only_the_public_members_is_stepped(connect):
    own = SimpleNamespace(panel=PANEL, write=lambda _: None, read=lambda: None, close=lambda: None)
    ris, _ = connect(own)
    assert ris.shortest_dwell_s() is None
    with pytest.raises(RisInputError, match="cannot play"):
        ris.play(0.01)
    assert ris.step(1).codes.tolist() == BOOK[1].tolist()


def test_a_controller_whose_status_does_not_mention_playing_cannot_play(connect, monkeypatch):
    monkeypatch.setattr(Controller, "_status", lambda _: {"protocol": 1})
    assert connect(SimulatedDriver(PANEL, like="spi"))[0].shortest_dwell_s() is None


@pytest.mark.parametrize(
    ("dwell_s", "delay_s", "words"),
    [
        (0.0009, 0, "at least 0.001 s"),
        (np.nan, 0, "at least"),
        (0.01, -1, "0 s or more"),
        (0.01, np.nan, "0 s or more"),
        (16, 0, "at most 60 s"),
        ("fast", 0, "must be seconds"),
    ],
)
def test_a_bad_schedule_changes_nothing(connect, dwell_s, delay_s, words):
    ris, _ = connect(SimulatedDriver(PANEL, like=0.001))
    ris.step(1)
    with pytest.raises(RisInputError, match=words):
        ris.play(dwell_s, delay_s)
    ris.verify()


def test_a_row_that_the_panel_did_not_confirm_fails_the_play(connect):
    def fail_on_the_third(reflection):
        if reflection[2].real < 0:
            raise PanelFaultError("The panel is silent.")

    ris, _ = connect(SimulatedDriver(PANEL, fail_on_the_third, like="spi"))
    ris.play(0.001)
    with pytest.raises(StateLostError, match="silent"):
        ris.played()
    assert ris.last is None


def test_others_are_answered_but_kept_out_while_a_write_is_under_way(connect):
    writing, may_end = threading.Event(), threading.Event()
    driver = SimulatedDriver(PANEL, lambda _: (writing.set(), may_end.wait(20)), like="spi")
    ris, other = connect(driver)
    ris.play(0.001)
    assert writing.wait(20)
    status = other.status()
    assert (status["playing"], status["codes"]) == (True, None)
    with pytest.raises(BusyError, match="playing"):
        other.read()
    with pytest.raises(BusyError, match="has held the panel"):
        other.set_codes(BOOK[0])
    may_end.set()
    assert len(ris.played().times_s) == 4


@pytest.mark.parametrize(
    "end", [lambda r: r.step(1), lambda r: r.load_codebook(codes=BOOK), lambda r: r.close()]
)
def test_a_change_a_load_or_a_release_ends_a_play(connect, end):
    ris, other = connect(SimulatedDriver(PANEL, like="spi"))
    ris.play(1, 50)
    end(ris)
    assert not other.status()["playing"]
    with pytest.raises(StateLostError, match="not a whole play"):
        ris.played()


def test_a_pattern_that_was_lost_before_a_play_is_reported(connect):
    driver = SimulatedDriver(PANEL, like="spi")
    ris, other = connect(driver)
    ris.step(0)
    driver.write(BOOK[1])
    other.read()
    with pytest.raises(StateLostError, match="lost the last pattern"):
        ris.play(0.001)


def test_a_repeated_request_plays_once_even_after_the_end(lab):
    plays = []
    lab.running.close()
    driver = SimulatedDriver(PANEL, like="spi", on_play=lambda *a: plays.append(a))
    lab.running.enter_context(threaded_controller(driver, lab.endpoint))
    raw = lab.raw().hold()
    raw.ask(LOAD_CODES, BOOK.tobytes(), 4)
    message = raw.message(PLAY, struct.pack("<dd", 0.5, 1))
    first = raw.send(message)
    assert (first.status, raw.send(message), len(plays)) == (0, first, 1)
    while (answer := raw.ask(PLAYED)).status == 10:
        pass
    assert (answer.sequence, struct.unpack("<4d", answer.body)) == (
        first.sequence,
        (1, 1.5, 2, 2.5),
    )


def test_a_late_switch_shortens_no_dwell_by_over_a_tenth_and_is_caught_up(monkeypatch):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(timing, "time", clock)
    schedule = timing.Schedule(0.001, 0.002, began=0.0)
    times = list(schedule.paced(lambda row: clock.sleep(0.0028 if row == 3 else 0.0003), range(40)))
    assert np.diff(times).min() == pytest.approx(0.0009)
    assert times[-1] == pytest.approx(0.002 + 0.039 + 0.0003)
