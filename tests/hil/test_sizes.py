import tracemalloc

import numpy as np
import pytest

from airfl.hil import Burst, Impairments, Radios, Scene, SettingsError, air, open_front_end

PLUTO = {"kind": "pluto", "address": "ip:127.0.0.1:1", "gain_db": -40}
PLUTOS = {"front_end": "hardware", "frequency_hz": 2.4e9, "receiver": PLUTO, "devices": [PLUTO]}


def opened(scene=(), impairments=(), radios=()):
    impaired = Impairments(enabled=True, **dict(impairments))
    return open_front_end(Scene(**dict(scene)), impaired, Radios(**dict(radios)), 0, None, 0)


@pytest.mark.parametrize(
    ("scene", "impairments", "radios", "named"),
    [
        ({}, {"late_start_s": 0.1}, {}, r"late_start_s, .*6e\+07.*rx_antennas \(16"),
        ({}, {"devices": [{"late_start_s": 0.1}]}, {}, "late_start_s"),
        ({"rx_antennas": 1, "tx_antennas": 16}, {"late_start_s": 0.1}, {}, "tx_antennas"),
        (
            {"rx_antennas": 256},
            {"late_start_s": 0.001, "crystal_ppm": 100},
            {"mode": "free-running"},
            "crystal_ppm",
        ),
        ({"devices": 1, "rx_antennas": 2}, {}, {**PLUTOS, "buffer_s": 0.25}, "buffer_s"),
    ],
)
def test_a_search_that_would_fill_the_memory_is_refused(scene, impairments, radios, named):
    with (
        pytest.raises(SettingsError, match=named),
        opened(scene, impairments, {**radios, "sample_rate_hz": 6e7}),
    ):
        pass


@pytest.mark.parametrize(
    ("lost", "count", "named"), [(0, 10**9, "smaller model"), (1e4, 10**6, "lost_samples_per_s")]
)
def test_an_exchange_that_would_fill_the_memory_is_refused(lost, count, named):
    with opened({}, {"lost_samples_per_s": lost}, {"sample_rate_hz": 1e5}) as channel:
        channel.start(1, 0)
        with pytest.raises(SettingsError, match=named):
            channel.exchange({}, channel.now(), count)


def test_a_long_impaired_capture_is_made_in_blocks_and_never_copied_whole(monkeypatch):
    def capture():
        with opened({"rx_antennas": 64}) as channel:
            channel.start(1, 0)
            now = channel.now()
            return channel.exchange({0: Burst(now, np.ones((2, 20_000)))}, now, 20_000).iq

    whole = capture()
    monkeypatch.setattr(air, "_BLOCK", 2**16)
    tracemalloc.start()
    try:
        in_blocks, peak = capture(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * whole.nbytes
    assert np.linalg.norm(in_blocks - whole) < 1e-3 * np.linalg.norm(whole)
