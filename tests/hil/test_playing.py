import numpy as np
import pytest

from airfl.firmware_ris import Panel
from airfl.hil import Burst, Radios, Scene, SoftwareChannel

STEPS = np.arange(1.0, 9.0)[:, None]  # One element, whose reflection counts the patterns.
LINK = {"devices": 1, "rx_antennas": 1, "tx_antennas": 1, "noise_dbm": -180, "blockage_db": 120}
PROMPT = {"panel_latency_s": 0, "panel_jitter_s": 0, "panel_write_s": 0}


def started(impairments, settle_s=0.0, **scene):
    settings = Scene(**{**LINK, **PROMPT, **scene}), impairments, Radios()
    channel = SoftwareChannel(*settings, 1, lambda: [0.0], 0, Panel(1, 1, settle_s=settle_s))
    channel.start(1, 0)
    return channel


def seen(channel, count=12_000):
    """Return the reflection that a carrier shows at each sample from now, but for the first 100."""
    now = channel.now()
    iq = channel.exchange({0: Burst(now, np.ones((1, count + 100)))}, now, count).iq[0]
    truth = channel.truth()
    levels = (iq / (truth["G"].conj() * truth["H_r"]).item()).real
    levels[:100] = 0
    return levels


@pytest.mark.parametrize("fading", ["block", "room"])
@pytest.mark.parametrize("impaired", [False, True])
def test_the_next_exchange_sees_each_pattern_in_its_turn_and_a_later_one_does_not(
    only, fading, impaired
):
    channel = started(only(enabled=impaired), fading=fading, panel_write_s=2e-4)
    now = channel.now()
    channel.play(STEPS, 0.001, 0.0005)
    levels = seen(channel)
    edges = np.flatnonzero(np.diff(levels) > 0.5) + 1
    assert edges == pytest.approx(700 + 1000 * np.arange(8), abs=1.5)
    assert levels[200::1000] == pytest.approx([*range(9), 8, 8, 8], abs=0.01)
    assert channel.truth()["switch_samples"] == pytest.approx(now + edges, abs=1.5)
    assert seen(channel) == pytest.approx(0, abs=0.01)


def test_a_dropped_switch_leaves_the_pattern_before_it(only):
    channel = started(only())
    channel.play(STEPS, 0.001, dropped=[2, 5])
    assert seen(channel)[500:8000:1000] == pytest.approx([1, 2, 2, 4, 5, 5, 7, 8], abs=0.01)


def test_the_panel_is_between_two_patterns_while_it_settles(only):
    channel = started(only(), settle_s=4e-4)
    channel.play(STEPS, 0.001)
    levels = seen(channel)
    assert levels[3010:3390] == pytest.approx(3 + np.arange(10, 390) / 400, abs=0.14)
    assert levels[3410:3990] == pytest.approx(4, abs=0.01)


def test_a_slow_line_holds_the_patterns_back_and_the_next_exchange_waits_for_the_last(only):
    channel = started(only(), panel_write_s=0.003)
    now = channel.now()
    channel.play(STEPS, 0.001)
    assert seen(channel)[1500::3000] == pytest.approx([0, 1, 2, 3], abs=0.01)
    assert channel.now() - now == pytest.approx(24_000, abs=2)


def test_the_command_is_late_at_random_and_the_timer_jitters(only):
    channel = started(only(), panel_latency_s=0.002, panel_jitter_s=2e-5)
    late = []
    for index in range(1, 61):
        channel.start(index, 0)
        now = channel.now()
        channel.play(STEPS, 0.001)
        channel.exchange({}, now, 1)
        late.append(channel.truth()["switch_samples"] - now - 1000 * np.arange(8))
    first = np.min(late, axis=1)
    assert 199 < first.min() < 400
    assert 1800 < first.max() < 2050
    assert np.sqrt(np.var(late, axis=1, ddof=1).mean()) == pytest.approx(20, rel=0.2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reflections": np.ones((3, 2))}, r"\(patterns, 1\)"),
        ({"reflections": [[np.nan]]}, "NaN"),
        ({"dwell_s": 0}, "dwell_s"),
        ({"delay_s": -1}, "delay_s"),
        ({"dropped": [8]}, "0 to 7"),
    ],
)
def test_what_cannot_be_played_is_refused(only, change, message):
    with pytest.raises(ValueError, match=message):
        started(only()).play(**{"reflections": STEPS, "dwell_s": 0.001, **change})
