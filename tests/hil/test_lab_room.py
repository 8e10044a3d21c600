"""The virtual lab's room, through the real drivers."""

import numpy as np
import pytest
from scipy.signal import correlate

from airfl.firmware_ris import RisClient
from airfl.hil import Burst, draw_channels

ROOM = {"fading": "room", "snr_db": 60, "noise_dbm": -130}


@pytest.mark.parametrize("kind", ["pluto", "usrp"])
def test_the_lab_keeps_one_timeline_and_moves_a_device_in_its_round(
    make_lab, connect, locate, waveform, only, error_db, kind
):
    settings = {**ROOM, "pause_s": 30.0, "moves": [{"round": 3, "what": 0}]}
    scene, lab = make_lab(kind, [kind], only(doppler_hz=0.02, full_scale_dbm=-55), settings)
    rig, samples = connect(scene, lab), waveform(1000)
    heard, true, times = [], [], []
    for index in (1, 2, 3):
        rig.start(index, 0)
        heard.append(locate(rig, 0, samples)[1])
        true.append(lab.bench.links().at_carrier().through(np.ones(16))[0, :, 0])
        times.append(lab.bench.seconds)
        rig.stop()
    heard, true = np.array(heard), np.array(true)
    assert error_db(heard * abs(true[0, 0] / heard[0, 0]), true) < -30
    assert error_db(true[1], true[0]) > -15
    assert np.diff(times) == pytest.approx(30.1, abs=0.1)
    before, after = (draw_channels(scene, 16, 0, index).power_r for index in (2, 3))
    assert lab.bench.links().power_r / after == pytest.approx(1)
    assert before / after != pytest.approx(1, abs=0.01)


def test_an_exchange_on_plutos_takes_48_ms_and_a_switch_its_own_time(make_lab, connect, stack):
    scene, lab = make_lab(scene={**ROOM, "panel_write_s": 0.006}, lead_s=0.02)
    rig, client = connect(scene, lab), stack.enter_context(RisClient(lab.ris_endpoint))
    rig.start(1, 0)
    times = []
    for switch in (False, False, True):
        if switch:
            client.set_codes([1] * 16)
        now = rig.now() + 4000  # As for a transmitter whose stream is one buffer behind.
        rig.exchange({0: Burst(now, np.ones((1, 320)))}, now, 384)
        times.append(lab.bench.seconds)
    assert np.diff(times) == pytest.approx([0.048, 0.054], abs=0.001)


def test_echoes_cross_the_edges_of_a_plutos_buffers(make_lab, connect, waveform, only, error_db):
    echoes = only(delay_spread_s=1e-6, full_scale_dbm=-55)
    scene, lab = make_lab(impairments=echoes, scene={**ROOM, "direct_fading": "rayleigh"})
    rig, samples = connect(scene, lab), np.pad(waveform(9000), ((0, 0), (100, 100)))
    rig.start(1, 0)
    now, doubt = rig.now(), rig.rig.uncertainty
    iq = rig.exchange({0: Burst(now + doubt, samples)}, now, 9200 + 2 * doubt).iq[0]
    tones = lab.bench.links().through(np.ones(16), np.fft.fftfreq(9200, 1e-6))[:, 0, 0, 0]
    expected = np.fft.ifft(np.fft.fft(samples[0]) * tones)
    first = np.abs(correlate(iq, expected, "valid")).argmax()
    found = iq[first : first + 9200]
    found = found * np.linalg.norm(expected) / np.linalg.norm(found)
    assert error_db(found[200:-200], expected[200:-200]) < -45


@pytest.mark.parametrize("kind", ["pluto", "usrp"])
def test_a_codebook_plays_on_the_labs_clock(make_lab, connect, only, kind):
    blocked = {**ROOM, "blockage_db": 120, "snr_db": 100}
    scene, lab = make_lab(kind, [kind], only(full_scale_dbm=-60), blocked)
    rig, signs = connect(scene, lab), np.array([-1, 1, -1, 1, -1, 1])
    rig.start(1, 0)
    lab.bench.play(np.outer(signs, np.ones(16)), 0.002, 0.06, dropped=[3])
    now = rig.now()
    iq = rig.exchange({0: Burst(now, np.ones((1, 100_000)))}, now + 25_000, 50_000).iq[0]
    edges = np.flatnonzero(np.diff((iq / iq[0]).real > 0))
    assert np.diff(edges) == pytest.approx([2000, 2000, 6000], abs=150)


def test_the_lab_plays_a_channel_file_round_by_round(
    make_lab, connect, locate, waveform, only, tmp_path
):
    H_d = 1e-4 * np.array([[1, 1j], [-2, 0.5]])
    np.savez(
        tmp_path / "h.npz", H_d=H_d[:, None, :, None], H_r=np.zeros((1, 16, 1)), G=np.ones((16, 2))
    )
    given = {"channel_file": tmp_path / "h.npz", "noise_dbm": -130}
    scene, lab = make_lab("usrp", ["usrp"], only(full_scale_dbm=-30), given)
    rig, heard = connect(scene, lab), []
    for index in (1, 2):
        rig.start(index, 0)
        heard.append(locate(rig, 0, waveform(500))[1])
    np.testing.assert_allclose(heard / heard[0][0], H_d / H_d[0, 0], atol=0.01)
