"""The station's own measurement of its error, its budget and its findings, beside the truth."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

from airfl.control import RunError, load_config, replay, run
from airfl.hil.software import SoftwareChannel

STILL = {
    "rounds": 2,
    "ris.elements": 16,
    "scene.blockage_db": 15,
    "impairments.doppler_hz": 0,
    "impairments.delay_spread_s": 0,
    "sounding.timed": False,
    "audit.every": 0,
    "audit.on_suspicion": False,
    "learning.hidden_units": 5,
    "learning.images_per_device": 160,
    "learning.compare_ideal": False,
}
IMPAIRED = {"impairments.enabled": True, "impairments.late_start_s": 0.001}
GIVEN = {"sounding.source": "error-model", "sounding.tracking": False, "sounding.nmse": 0}
CAUSES = {"interference", "noisy-antenna", "compression", "clipping", "weak-device"}
CAUSES |= {"idle-panel", "motion", "lost-samples"}


def room(changes=None):
    """Three devices, whose updates are alike, on two antennas."""
    return load_config("room", STILL | (changes or {}))


def db(ratio):
    return 10 * np.log10(ratio)


def total(result, key):
    return sum(getattr(one, key) for one in result.rounds)


def causes(result):
    return {x.code: x for one in result.rounds for x in one.findings if x.code in CAUSES}


@pytest.fixture(scope="module")
def quiet():
    return run(room())


@pytest.mark.parametrize(
    ("part", "without", "impairment"),
    [
        ("noise", {}, {"scene.snr_db": 15}),
        # Here the neighbour lies near a device's direction, so that its null is costly.
        ("interference", {"seed": 3}, {"impairments.interference.neighbour_db": 25}),
        ("estimation", GIVEN, {"sounding.nmse": 0.05}),
        ("ageing", {}, {"impairments.doppler_hz": 4}),
        ("oscillators", IMPAIRED, {"impairments.phase_jitter_deg": 8}),
        ("distortion", IMPAIRED | {"radios.max_back_off_db": 0}, {"impairments.saturation_db": 2}),
    ],
)
def test_the_largest_part_is_what_switching_it_off_removes(quiet, part, without, impairment):
    on, off = run(room(without | impairment)), run(room(without)) if without else quiet
    budget = {key: sum(one.budget[key] for one in on.rounds) for key in on.rounds[0].budget}
    assert sum(budget.values()) == pytest.approx(total(on, "mse_estimated"))
    assert abs(db(total(on, "mse_estimated") / total(on, "mse_measured"))) < 1.5
    assert max(budget, key=budget.get) == part
    assert abs(db(budget[part] / (total(on, "mse_measured") - total(off, "mse_measured")))) < 2


def test_an_audit_of_all_gives_the_error_exactly():
    (played,) = run(room({"audit.every": 1, "rounds": 1})).rounds
    assert played.mse_estimated == pytest.approx(played.mse_measured, rel=0.01)


def test_replay_gives_the_same_diagnosis_without_the_truth(tmp_path):
    live = run(room({"impairments.interference.neighbour_db": 25}), tmp_path)
    for path in tmp_path.glob("round-*.h5"):
        with h5py.File(path, "r+") as file:
            del file["truth"]
    for again, played in zip(replay(tmp_path).rounds, live.rounds, strict=True):
        assert again.mse_measured is None
        assert again.budget == pytest.approx(played.budget)
        assert again.ris_gain_db == pytest.approx(played.ris_gain_db)
        assert causes(live)["interference"].code in {one.code for one in again.findings}


def test_a_quiet_room_has_no_cause(quiet):
    assert not causes(quiet)


def test_a_weak_device_is_named_with_its_link_and_its_cost(quiet, monkeypatch):
    exchange = SoftwareChannel.exchange

    def attenuated(self, bursts, *arguments):
        weaker = {k: replace(x, samples=x.samples / 10) for k, x in bursts.items() if k == 1}
        return exchange(self, {**bursts, **weaker}, *arguments)

    monkeypatch.setattr(SoftwareChannel, "exchange", attenuated)
    weak = run(room())
    finding = causes(weak)["weak-device"]
    before, after = ([x.link_snr_db for x in one.rounds[0].devices] for one in (quiet, weak))
    assert np.subtract(before, after) == pytest.approx([0, 20, 0], abs=1.5)
    assert finding.device == 1
    assert finding.text in weak.rounds[-1].warnings
    lost_db = db(weak.rounds[-1].mse_measured / quiet.rounds[-1].mse_measured)
    assert finding.cost_db == pytest.approx(lost_db, abs=5)


def test_the_gain_over_random_phases_is_what_random_phases_lose():
    blocked = {"ris.elements": 64, "scene.blockage_db": 40, "rounds": 4}
    designed, random = (run(room(blocked | x)) for x in ({}, {"design.phases": "random"}))
    pairs = zip(random.rounds, designed.rounds, strict=True)
    lost_db = np.mean([db(one.mse_measured / other.mse_measured) for one, other in pairs])
    assert lost_db > 6
    assert total(designed, "ris_gain_db") / 4 == pytest.approx(lost_db, abs=3)


def test_a_panel_is_idle_only_if_its_patterns_change_nothing(monkeypatch):
    strong_direct_path = {"scene.blockage_db": 0}
    too_faint_to_see = {"ris.elements": 32, "scene.snr_db": 10, "rounds": 3}
    for changes in (strong_direct_path, too_faint_to_see):
        assert "idle-panel" not in causes(run(room(changes)))
    monkeypatch.setattr(SoftwareChannel, "_acknowledged", lambda _: np.ones(16, complex))
    assert set(causes(run(room()))) == {"idle-panel"}


def test_clipping_behind_a_front_end_that_reports_no_peak_is_named(monkeypatch):
    exchange = SoftwareChannel.exchange

    def clipped(self, *arguments):
        capture = exchange(self, *arguments)
        parts = capture.iq.view(np.float32)
        limit = np.abs(parts[1]).max() * 0.6
        np.clip(parts[1], -limit, limit, out=parts[1])
        return replace(capture, iq=parts.view(np.complex64))

    monkeypatch.setattr(SoftwareChannel, "exchange", clipped)
    assert causes(run(room({"rounds": 1})))["clipping"].antenna == 1


@pytest.mark.parametrize("doppler_hz", [4, 40])
def test_motion_is_not_taken_for_lost_samples(doppler_hz):
    try:
        result = run(room({"impairments.doppler_hz": doppler_hz}))
    except RunError as error:
        said = str(error)
    else:
        assert "motion" in causes(result)
        said = " ".join(text for one in result.rounds for text in one.warnings)
    assert "moves" in said
    assert "lost" not in said


def test_lost_samples_are_named_and_offsets_are_reported():
    lossy = {"impairments.lost_samples_per_s": 2, "radios.retries": 8, "rounds": 3}
    offsets = {
        "radios.mode": "free-running",
        "impairments.devices": [{"crystal_ppm": x} for x in (0, 5)],
    }
    assert "lost-samples" in causes(run(room(IMPAIRED | lossy)))
    config = room(IMPAIRED | offsets | {"rounds": 1})
    (played,) = run(config).rounds
    apart_hz = played.devices[1].cfo_hz - played.devices[0].cfo_hz
    assert abs(apart_hz) == pytest.approx(5e-6 * config.radios.carrier_hz, rel=0.02)
    assert 0 < played.headroom_db < 30
