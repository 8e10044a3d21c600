import time
from dataclasses import replace

import numpy as np
import pytest

from airfl.firmware_ris import Panel, PanelFaultError, RisClient, threaded_controller
from airfl.firmware_ris.drivers.opensourceris import OpenSourceRisDriver

PANEL = Panel.ideal(256, bits=1)
LEFT_HALF = np.tile(np.repeat([1, 0], 8), 16).astype(np.uint8)


@pytest.fixture
def open_driver(serial_panel, stack):
    def open_(panel=PANEL, timeout_s=2.0):
        driver = OpenSourceRisDriver(panel, serial_panel.path, timeout_s)
        stack.callback(driver.close)
        return driver

    return open_


def spoil(panel, change, times):
    """Change the next few pattern commands on their way to the panel."""
    left = iter(range(times))
    panel.tamper = lambda line: (
        change(line) if line.startswith(b"!") and next(left, None) is not None else line
    )


def flip_a_digit(line):
    return line[:-1] + b"1"


def test_the_left_half_is_ff00_sixteen_times(serial_panel, open_driver):
    driver = open_driver()
    driver.write(LEFT_HALF)
    assert serial_panel.latched == [b"FF00" * 16]
    np.testing.assert_array_equal(driver.read(), LEFT_HALF)


def test_wiring_names_the_element_at_each_position(serial_panel, open_driver, rng):
    wiring = rng.permutation(256)
    codes = rng.integers(0, 2, 256, dtype=np.uint8)
    driver = open_driver(replace(PANEL, wiring=tuple(wiring)))
    driver.write(codes)
    assert serial_panel.codes == [codes[element] for element in wiring]
    np.testing.assert_array_equal(driver.read(), codes)


@pytest.mark.parametrize(
    "change", [lambda line: line[:-1], lambda line: line + b"\r", flip_a_digit]
)
def test_one_glitch_on_the_line_is_mended(serial_panel, open_driver, change):
    spoil(serial_panel, change, 1)
    open_driver(timeout_s=0.2).write(LEFT_HALF)
    assert serial_panel.digits == b"FF00" * 16


@pytest.mark.parametrize(
    ("change", "words"), [(lambda line: line[:-1], "did not answer"), (flip_a_digit, "another")]
)
def test_a_pattern_that_the_panel_dropped_or_misread_is_not_acknowledged(
    serial_panel, open_driver, change, words
):
    spoil(serial_panel, change, 2)
    with threaded_controller(open_driver(timeout_s=0.2)) as endpoint, RisClient(endpoint) as ris:
        with pytest.raises(PanelFaultError, match=words):
            ris.set_codes(LEFT_HALF)
        assert ris.last is None
        assert ris.read().codes.tolist() == serial_panel.codes
        assert ris.set_codes(LEFT_HALF).codes.tolist() == serial_panel.codes


def test_a_stray_ok_does_not_confirm_a_pattern(serial_panel, open_driver):
    driver = open_driver(timeout_s=0.2)
    driver.read()
    spoil(serial_panel, lambda _: b"", 2)
    serial_panel.say(b"#OK\n")
    with pytest.raises(PanelFaultError):
        driver.write(LEFT_HALF)


def test_a_slow_reply_does_not_put_later_ones_out_of_step(serial_panel, open_driver):
    driver = open_driver(timeout_s=0.2)
    delays = [0.25]
    serial_panel.on_latch = lambda: delays and time.sleep(delays.pop())
    for codes in (LEFT_HALF, 1 - LEFT_HALF, LEFT_HALF):
        driver.write(codes)
        assert serial_panel.codes == codes.tolist() == driver.read().tolist()


def test_a_panel_that_restarts_between_patterns_is_reported_once(serial_panel, open_driver):
    driver = open_driver()
    driver.write(LEFT_HALF)
    serial_panel.restart()
    with pytest.raises(PanelFaultError, match="restarted"):
        driver.write(LEFT_HALF)
    driver.write(LEFT_HALF)
    assert serial_panel.digits == b"FF00" * 16


def test_verify_and_status_show_an_unplugged_panel(serial_panel, open_driver):
    with threaded_controller(open_driver()) as endpoint, RisClient(endpoint) as ris:
        ris.set_codes(LEFT_HALF)
        serial_panel.unplug()
        with pytest.raises(PanelFaultError, match="ttyRIS"):
            ris.verify()
        assert ris.status()["codes"] is None
        serial_panel.plug()
        status = ris.status()
        assert (status["fault"], status["codes"]) == (None, [0] * 256)


def test_a_description_of_the_wrong_size_is_named(open_driver):
    with pytest.raises(PanelFaultError, match="holds 256 bits, but its description needs 64"):
        open_driver(Panel.ideal(64, bits=1)).read()


def test_two_controllers_cannot_share_a_port(open_driver):
    open_driver().read()
    with pytest.raises(PanelFaultError, match="no other program"):
        open_driver().read()


@pytest.fixture
def player(open_driver, stack, rng):
    """A client that has loaded five rows, and the dwell that it was told."""
    endpoint = stack.enter_context(threaded_controller(open_driver(timeout_s=0.2)))
    ris = stack.enter_context(RisClient(endpoint))
    ris.load_codebook(codes=np.eye(256)[:5])
    return ris, ris.shortest_dwell_s()


def test_a_panel_without_a_memory_is_played_at_the_lines_rate(serial_panel, player):
    ris, dwell_s = player
    assert dwell_s > 0.999 / 160
    ris.play(dwell_s)
    assert len(ris.played().times_s) == 5
    assert [int(digits, 16) for digits in serial_panel.latched] == [2**255 >> n for n in range(5)]


@pytest.mark.parametrize(
    ("change", "rows", "words"),
    [(lambda line: line[:-1], 1, "did not answer"), (flip_a_digit, 5, "another pattern")],
)
def test_a_play_that_the_panel_dropped_or_misread_is_not_acknowledged(
    serial_panel, player, change, rows, words
):
    ris, dwell_s = player
    spoil(serial_panel, change, rows)
    ris.play(dwell_s)
    with pytest.raises(PanelFaultError, match=words):
        ris.played()
    assert ris.last is None
