"""The front end for radios, with each kind and mix, against the virtual lab."""

import time
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest

from airfl.firmware_ris import RisClient
from airfl.hil import Burst, RadioError, StreamError
from airfl.hil.frontend import LateError

KINDS = ["pluto", "usrp"]


def links_of(lab, reflection=1):
    return lab.bench.air.channels_at(0).through(reflection * np.ones(16))


def in_time(rig, exchange, least=0):
    """Streams that flow freely do not wait for a busy computer, so ask for more and more lead."""
    for doublings in range(least, 12):
        later = SimpleNamespace(rig=rig.rig, exchange=rig.exchange)
        later.now = lambda n=doublings: rig.now() + 10_000 * (2**n - 1)
        with suppress(LateError):
            return exchange(later)
    pytest.fail("every exchange was late")


@pytest.mark.parametrize("lockstep", [True, False])
@pytest.mark.parametrize("receiver", KINDS)
def test_each_transmitter_keeps_its_offset_within_the_uncertainty(
    make_lab, connect, locate, waveform, receiver, lockstep
):
    devices = ["pluto", "usrp" if lockstep else "pluto"]
    rig = connect(*make_lab(receiver, devices), lockstep=lockstep, lead_s=0.02)
    samples = waveform(2000)

    def offsets(least):
        return [in_time(rig, lambda one, k=k: locate(one, k, samples), least)[0] for k in range(2)]

    def compare(attempt, least):
        assert rig.start(1, attempt) == {0, 1}
        try:
            first = offsets(least)
            time.sleep(0.02)
            assert offsets(least) == first
        except StreamError as error:  # A timed command that was late on its way voids the streams.
            if lockstep or "reports late" not in str(error):
                raise
            compare(attempt, least + 1)

    for attempt in range(2):
        compare(attempt, 0)


@pytest.mark.parametrize("kind", KINDS)
def test_two_antennas_each_way_see_the_scenes_links_at_any_receive_gain(
    make_lab, connect, locate, waveform, only, kind
):
    scene, lab = make_lab(kind, [kind], only(), {"tx_antennas": 2})
    rig = connect(scene, lab)
    rig.start(1, 0)
    samples = waveform(20_000, 2)  # Longer than a buffer, and than one call of UHD moves.
    first = locate(rig, 0, samples)[1]
    assert rig.change_gain(-6) == -6
    lowered = locate(rig, 0, samples)[1]
    # The full scale of -40 dBm holds at 30 dB on a Pluto, and at 38 dB on a USRP.
    unit = 1e-7**-0.5 * 10 ** (-{"pluto": 30, "usrp": 38}[kind] / 20)
    expected = unit * links_of(lab)[0, :, 0]
    for found in (first, lowered):
        assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)
    assert rig.change_gain(500) < 60


@pytest.mark.parametrize("kind", KINDS)
def test_one_radio_can_receive_and_play_two_devices(
    make_lab, connect, locate, waveform, only, kind
):
    entry = {"kind": kind, "address": "the same"}
    scene, lab = make_lab(entry, [{**entry, "first_channel": 1}, entry], only())
    assert lab.receiver is lab.devices[0] is lab.devices[1]
    rig = connect(scene, lab)
    rig.start(1, 0)
    found = np.array([locate(rig, k, waveform(2000))[1] for k in range(2)])
    ratios = found / links_of(lab)[:, :, 0]
    assert ratios / ratios[0, 0] == pytest.approx(np.ones((2, 2)), abs=0.05)


@pytest.mark.parametrize("lockstep", [True, False])
def test_a_capture_sees_the_pattern_acknowledged_before_it_and_no_stale_buffer(
    make_lab, connect, stack, only, lockstep
):
    leak = only(devices=[{"dc_offset": 0.1}], late_start_s=0.01)
    scene, lab = make_lab(impairments=leak, scene={"blockage_db": 120, "snr_db": 70})
    rig, ris = (
        connect(scene, lab, lockstep=lockstep),
        stack.enter_context(RisClient(lab.ris_endpoint)),
    )
    rig.start(1, 0)
    heard = []
    for code in (0, 1, 0):
        ris.set_codes([code] * 16)
        heard.append(in_time(rig, lambda one: one.exchange({}, one.now(), 100)).iq[0].mean())
    assert np.array(heard) / heard[0] == pytest.approx([1, -1, 1], abs=0.1)


def test_the_same_calls_on_a_fresh_lab_give_the_same_samples_however_slow_the_client(
    make_lab, connect, waveform
):
    samples = waveform(500)

    def play(pause_s):
        rig, captures = connect(*make_lab(devices=["pluto"] * 2, mode="free-running")), []
        for attempt in range(2):
            rig.start(1, attempt)
            now = rig.now()
            time.sleep(pause_s)
            captures.append(rig.exchange({1: Burst(now + 10_000, samples)}, now, 20_000).iq)
        return captures

    assert np.array_equal(play(0), play(0.1))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fault", ["overflow", "underflow"])
def test_lost_samples_raise_and_a_new_start_recovers(
    make_lab, connect, locate, waveform, kind, fault
):
    scene, lab = make_lab(kind, [kind])
    rig, samples = connect(scene, lab), waveform(2000)
    rig.start(1, 0)
    (lab.receiver if fault == "overflow" else lab.devices[0]).lose_samples(fault)
    with pytest.raises(StreamError, match=fault):
        locate(rig, 0, samples)
    rig.start(1, 1)
    assert locate(rig, 0, samples)[0] == locate(rig, 0, samples)[0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("late", ["burst", "capture"])
def test_what_comes_too_late_raises_and_leaves_nothing_behind(
    make_lab, connect, locate, waveform, kind, late
):
    rig, samples = connect(*make_lab(kind, [kind])), waveform(2000)
    rig.start(1, 0)
    offset, past = locate(rig, 0, samples)[0], rig.now()
    rig.exchange({}, past, 30_000)
    now = rig.now()
    burst, capture = (past, now) if late == "burst" else (now, past)
    with pytest.raises(LateError, match="late"):
        rig.exchange({0: Burst(burst, samples)}, capture, 100)
    assert locate(rig, 0, samples)[0] == offset


@pytest.mark.parametrize("kind", KINDS)
def test_a_transmitter_that_drops_out_is_left_out_until_it_returns(
    make_lab, connect, locate, waveform, kind
):
    scene, lab = make_lab(kind, [kind, kind])
    rig, samples = connect(scene, lab), waveform(2000)
    rig.start(1, 0)
    lab.devices[1].unplug()
    with pytest.raises(StreamError, match=r"radios.devices\[1\]"):
        locate(rig, 1, samples)
    assert rig.start(1, 1) == {0}
    locate(rig, 0, samples)
    lab.devices[1].plug()
    assert rig.start(2, 0) == {0, 1}
    locate(rig, 1, samples)


@pytest.mark.parametrize("kind", KINDS)
def test_a_receiver_that_returns_has_the_gain_that_it_had(make_lab, connect, kind):
    scene, lab = make_lab(kind, [kind])
    rig = connect(scene, lab)
    rig.change_gain(-11)
    lab.receiver.unplug()
    with pytest.raises(StreamError, match=r"radios\.receiver"):
        rig.start(1, 0)
    assert lab.muted
    lab.receiver.plug()
    assert rig.start(1, 1) == {0}
    assert lab.receiver.site.rx_gain_db == -11


def test_a_radio_that_was_away_at_the_stop_is_muted_at_the_close_or_named(
    make_lab, connect, caplog
):
    scene, lab = make_lab(devices=["pluto", "pluto"])
    rig = connect(scene, lab)
    rig.start(1, 0)
    for device in lab.devices:
        device.unplug()
    rig.stop()
    lab.devices[0].plug()
    rig.close()
    assert [device.muted for device in lab.devices] == [True, False]
    assert f"({lab.devices[1].address}) could not be muted" in caplog.text


@pytest.mark.parametrize("receiver", KINDS)
def test_the_lab_follows_a_rig_to_another_rate_and_carrier(
    make_lab, connect, locate, waveform, receiver
):
    rig = connect(*make_lab(receiver, KINDS), sample_rate_hz=4e6, frequency_hz=915e6)
    rig.start(1, 0)
    samples = waveform(2000)
    assert all(locate(rig, k, samples)[0] == locate(rig, k, samples)[0] for k in range(2))


def test_a_burst_with_nan_is_not_sent(make_lab, connect):
    rig = connect(*make_lab("usrp", ["usrp"]))
    rig.start(1, 0)
    with pytest.raises(RadioError, match="NaN"):
        rig.exchange({0: Burst(rig.now(), np.array([[1, np.nan]]))}, rig.now(), 10)
