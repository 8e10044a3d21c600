"""Whole runs in a band that others use, through amplifiers that compress, and at a low SNR."""

import h5py
import numpy as np
import pytest

from airfl.control import InputError, RunError, load_config, open_uplink, replay, run
from airfl.control.config import change_config
from airfl.control.device.device import Fleet
from airfl.control.experiments.calibration import calibrate
from airfl.control.messages.link import AmplifierState, LinkState
from airfl.control.messages.records import ChannelHistory
from airfl.control.traces.roundfile import read_round
from airfl.dsp.channel.quasi_static import begin

OTHERS = "impairments.interference."
PACKETS = {OTHERS + "packet_duty": 0.15, OTHERS + "packet_kind": "mixed"}
ROOM = {
    "rounds": 3,
    "ris.elements": 16,
    "scene.blockage_db": 15,
    "scene.snr_db": 35,
    "impairments.doppler_hz": 0.05,
    "sounding.timed": False,
    "audit.every": 0,
    "learning.hidden_units": 8,
    "learning.images_per_device": 160,
    "learning.compare_ideal": False,
}
IMPAIRED = {"impairments.enabled": True, "impairments.late_start_s": 0.001}
FREE = IMPAIRED | {"radios.mode": "free-running"}


def room(changes=None, preset="room"):
    return load_config(preset, ROOM | (changes or {}))


def mse_db(result, key="mse_measured"):
    return 10 * np.log10(np.mean([getattr(one, key) for one in result.rounds]))


def said(result):
    return " ".join(text for one in result.rounds for text in one.warnings)


def hashes(result):
    return [one.model_sha256 for one in result.rounds]


@pytest.fixture(scope="module")
def quiet():
    return run(room())


def test_a_quiet_band_costs_little_air_time_and_raises_no_alarm(quiet):
    deaf = run(room({"radios.sensing": False}))
    assert mse_db(quiet) == pytest.approx(mse_db(deaf), abs=1)
    assert [x.air_time_s for x in quiet.rounds[1:]] == [x.air_time_s for x in deaf.rounds[1:]]
    for result in (quiet, run(room(FREE | {"sounding.timed": True, "rounds": 2}))):
        assert "Interference" not in said(result)
        assert not any(one.resent_symbols for one in result.rounds)


@pytest.mark.parametrize(
    ("trouble", "named"),
    [
        (PACKETS, "packets fill"),
        ({OTHERS + "tone_db": 25, OTHERS + "tone_hz": 1e5}, "a tone at +100.0 kHz"),
        ({OTHERS + "tone_db": 20, OTHERS + "tone_wander_hz": 2000}, "a tone at"),
    ],
    ids=["packets", "a tone", "a wandering tone"],
)
def test_what_can_be_taken_out_is_and_is_named(quiet, trouble, named):
    result = run(room(trouble))
    assert mse_db(result) < mse_db(quiet) + 1.5
    assert said(result).count(named) == len(result.rounds)
    assert "failed" not in said(result)


def test_a_timed_sounding_cuts_its_frames_from_between_the_packets(tmp_path):
    timed = {"sounding.timed": True, "ris.elements": 64, "scene.blockage_db": 30, "rounds": 1}
    clean, result = run(room(timed)), run(room(timed | PACKETS), tmp_path)
    assert read_round(tmp_path / "round-0001.h5").uplink.sounding.each_seen is not None
    assert mse_db(result) < mse_db(clean) + 1.5


def test_only_the_symbols_that_were_hit_are_sent_again(tmp_path):
    (played,) = run(room(PACKETS | {"rounds": 1, "learning.hidden_units": 64}), tmp_path).rounds
    assert 0.1 < played.resent_symbols / played.payload_symbols < 0.45
    with h5py.File(tmp_path / "round-0001.h5", "r+") as file:
        assert set(file["payload/resent-001/rows"]) == set(file["payload/erased"])
        file["payload/resent-001/rows"][0] = 10**6
    (error,) = replay(tmp_path).errors
    assert "resent-001/rows should hold numbers" in error


@pytest.mark.parametrize(
    ("trouble", "named"),
    [
        ({OTHERS + "neighbour_db": 25}, "a steady signal is 25."),
        ({"impairments.antenna_noise_db": [0, 25]}, "Antenna 1 has 25."),
    ],
)
@pytest.mark.parametrize("source", ["pilots", "error-model"])
def test_steady_noise_is_whitened_and_predicted(small, trouble, named, source):
    changes = {"scene.rx_antennas": 6, "sounding.source": source, "sounding.nmse": 0.001}
    changes |= {"scene.snr_db": 20, "audit.every": 0}
    clean, result = (run(small(changes | one)) for one in ({}, trouble))
    assert mse_db(result) < mse_db(clean) + 2.5
    assert mse_db(result) == pytest.approx(mse_db(result, "mse_predicted"), abs=1)
    assert named in said(result)


def test_the_tracker_keeps_its_channels_when_the_whitener_and_a_back_off_change(rng):
    seen = rng.normal(size=(12, 2, 1)) + 1j * rng.normal(size=(12, 2, 1))
    old, new = np.diag([1, 0.5]).astype(complex), np.array([[1, 0.3j], [-0.3j, 0.8]])
    history = ChannelHistory(slow={0: begin(old @ seen, np.arange(12), 1e-6)}, link=LinkState(old))
    after = history.under(LinkState(new, amplifiers={0: AmplifierState(np.zeros(1), 1, 1, 20)}), 2)
    expected = 0.1 * new @ np.linalg.inv(old) @ history.slow[0].channels(0)
    assert after.slow[0].channels(0) == pytest.approx(expected)


@pytest.mark.parametrize("way", [{}, FREE | {"impairments.leak_dbc": -32}], ids=["ideal", "free"])
def test_audits_amid_packets_recover_all_and_flag_only_the_attacker(way):
    changes = PACKETS | way | {"audit.every": 1, "rounds": 2, "attack.kind": "two-faced"}
    first, *_ = rounds = run(room(changes | {"attack.first_round": 2})).rounds
    assert all(device.exact for device in first.devices)
    assert [[device.flagged for device in one.devices] for one in rounds] == [
        [False] * 3,
        [True, False, False],
    ]


@pytest.mark.parametrize(
    "changes",
    [
        {"impairments.delay_spread_s": 1e-6},
        {"payload.part_weights": 10_000, "learning.hidden_units": 32, "scene.rx_antennas": 1},
        {"radios.mode": "sequential", "scene.rx_antennas": 4},
    ],
    ids=["multipath", "parts on one antenna", "sequential"],
)
def test_other_modes_bear_packets_and_replay(changes, tmp_path):
    changes = changes | {"rounds": 1, "audit.every": 1}
    clean, result = run(room(changes)), run(room(changes | PACKETS), tmp_path)
    assert result.rounds[0].resent_symbols
    assert mse_db(result) < mse_db(clean) + 2
    assert hashes(replay(tmp_path)) == hashes(result)


def test_a_non_coherent_scheme_gets_its_symbols_without_the_packets(rng):
    class Energy:
        coherent = False

        def encode(self, update, rng):
            return np.exp(2j * np.pi * rng.random(len(update))) / 2

        def decode(self, received):
            powers = np.sum(np.abs(received.symbols) ** 2, axis=0)
            return powers / powers.mean()

    changes = {OTHERS + "packet_duty": 0.15, OTHERS + "packet_db": 60, "payload.scheme": Energy()}
    with open_uplink(room(changes)) as air:
        sent = air.mean(rng.normal(size=(3, 9600)))
    assert sent.result.resent_symbols
    assert sent.value.reshape(-1, 48).mean(axis=1).max() < 2


def test_the_bench_preset_resumes_and_replays_exactly(tmp_path):
    config = room({"audit.every": 2, "rounds": 2, "impairments.late_start_s": 0.001}, "bench")
    whole = run(config, tmp_path / "whole")
    run(change_config(config, {"rounds": 1}), tmp_path / "broken")
    assert run(config, tmp_path / "broken", resume=True).rounds == whole.rounds
    assert hashes(replay(tmp_path / "whole")) == hashes(whole)
    link = read_round(tmp_path / "whole" / "round-0002.h5").after.known.link
    assert link.whitener is not None
    assert link.occupancy > 0


@pytest.mark.parametrize(
    "trouble",
    [
        {OTHERS + "packet_duty": 5, OTHERS + "packet_db": 50},
        {OTHERS + "packet_duty": 1.5, "scene.rx_antennas": 1},
    ],
    ids=["beyond two antennas", "one antenna"],
)
def test_a_band_that_is_always_busy_is_named(trouble):
    with pytest.raises(RunError, match="the band is busy") as caught:
        run(room(trouble | {"rounds": 1, "radios.retries": 1, "radios.max_pilot_factor": 1}))
    assert "lost" not in str(caught.value)


def test_lost_samples_are_not_blamed_on_the_band():
    result = run(room(IMPAIRED | {"impairments.lost_samples_per_s": 2, "radios.retries": 8}))
    assert "failed" in said(result)
    assert "nterference" not in said(result)


STRONG = IMPAIRED | {"scene.snr_db": 50, "scene.rx_antennas": 4}


def test_only_the_device_that_compresses_backs_off(tmp_path):
    changes = STRONG | {"impairments.devices": [{}, {"saturation_db": 0, "am_pm_deg": 10}]}
    linear, result = run(room(STRONG)), run(room(changes), tmp_path)
    held = run(room(changes | {"radios.max_back_off_db": 0}))
    assert mse_db(result) < mse_db(linear) + 4 < mse_db(held)
    link = read_round(tmp_path / "round-0003.h5").after.known.link
    assert [link.back_off_db(device) > 3 for device in range(3)] == [False, True, False]
    assert said(result).count("compresses") == said(result).count("Device 1's amplifier") == 3
    assert "radios.max_back_off_db, or an older airfl" in said(held)


def test_devices_that_know_no_extensions_send_everything_again(quiet, monkeypatch):
    monkeypatch.setattr(Fleet, "knows_extensions", lambda *_: False)
    result = run(room(PACKETS))
    assert mse_db(result) < mse_db(quiet) + 1.5
    assert all(one.resent_symbols >= one.payload_symbols for one in result.rounds)
    compressing = run(room(STRONG | {"impairments.saturation_db": 0, "rounds": 1}))
    assert "an older airfl on the device" in said(compressing)


def step_lengths(config, folder):
    """Return each round's step along the exact mean, over that mean's length."""
    run(config, folder)
    for path in sorted(folder.glob("round-*.h5")):
        played = read_round(path)
        mean = played.truth.updates.mean(axis=0)
        yield played.after.model.change_from(played.before.model) @ mean / (mean @ mean)


WEAK = {"audit.every": 0, "audit.on_suspicion": False, "design.sic": False}


@pytest.mark.parametrize(
    "way", [{}, {"receiver.combiner": "designed"}, {"payload.scheme": "inversion"}], ids=str
)
def test_a_noisy_step_has_the_right_length(small, tmp_path, way):
    config = small(WEAK | way | {"scene.snr_db": -8, "rounds": 8, "screening.rule": "none"})
    assert np.mean(list(step_lengths(config, tmp_path))) == pytest.approx(1, abs=0.08)


def test_without_that_it_is_too_short_as_in_older_traces(small, tmp_path):
    config = small(WEAK | {"scene.snr_db": -8, "receiver.unbiased": False})
    assert np.mean(list(step_lengths(config, tmp_path))) < 0.8
    (tmp_path / "round-0002.h5").unlink()
    resumed = run(change_config(config, {"receiver.unbiased": True}), tmp_path, resume=True)
    assert "receiver.unbiased was false up to round 1" in " ".join(resumed.warnings)


@pytest.mark.parametrize("way", [{}, IMPAIRED], ids=["ideal", "closed loop"])
def test_pilots_lengthen_on_a_weak_link_and_their_air_time_counts(small, way):
    changes = WEAK | way | {"rounds": 1, "ris.elements": 0, "scene.blockage_db": 0}
    strong, weak = (run(small(changes | {"scene.snr_db": snr_db})) for snr_db in (10, -20))
    assert "pilots are now" in said(weak)
    assert "pilots are now" not in said(strong)
    assert weak.rounds[0].air_time_s > 2 * strong.rounds[0].air_time_s
    with pytest.raises(RunError):
        run(small(changes | {"scene.snr_db": -20, "radios.max_pilot_factor": 1}))


def test_a_run_that_cannot_hear_says_by_how_much(small):
    def short_db(snr_db):
        changes = {"rounds": 1, "scene.snr_db": snr_db, "scene.blockage_db": 0}
        changes |= {"scene.rx_antennas": 16, "radios.max_pilot_factor": 2, "radios.retries": 0}
        with pytest.raises(RunError, match=r"\d dB short") as caught:
            run(small(WEAK | changes))
        return str(caught.value)

    assert "pilots are" in short_db(-27)
    assert "at least" in short_db(-60)


def test_calibrate_says_how_busy_the_band_is():
    changes = {OTHERS + "packet_duty": 0.1, OTHERS + "tone_db": 15, OTHERS + "tone_hz": -5e4}
    band = calibrate(room(changes)).band
    assert band.occupancy == pytest.approx(0.1, abs=0.04)
    assert (band.packet_db, *band.tones[0]) == pytest.approx((35, -5e4, 15), abs=2)
    assert "no interference" in calibrate(room()).band.summary()


def test_a_limit_out_of_range_is_refused():
    with pytest.raises(InputError, match=r"radios\.max_pilot_factor"):
        room({"radios.max_pilot_factor": 1000})
