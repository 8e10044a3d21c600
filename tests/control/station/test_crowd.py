"""Many devices: their frames, audits of a sample, and evidence over rounds."""

import itertools

import numpy as np
import pytest

from airfl.control import load_config, replay, run
from airfl.control.cli.summary import print_run
from airfl.control.device.bursts import Modulator
from airfl.control.experiments.exchange.waveforms import Transmitters
from airfl.control.messages.commands import LoadRedundancy
from airfl.control.screening.momentum import UpdateMomentum, with_more
from airfl.control.screening.sgd_noise import SgdNoise
from airfl.control.screening.thresholds import CONTRARY, DOUBTFUL
from airfl.control.station.link.frames import FrameLayout
from airfl.control.traces.roundfile import read_round
from airfl.dsp.waveform.frame import Frame, beamformed

TINY = {"ris.elements": 0, "learning.hidden_units": 2, "learning.compare_ideal": False}
CROWD = TINY | {
    "scene.devices": 24,
    "scene.rx_antennas": 8,
    "scene.tx_antennas": 1,
    "scene.snr_db": 30,
    "learning.images_per_device": 100,
    "audit.every": 1,
    "audit.devices": 9,
}


def those(result, what):
    return [k for k, device in enumerate(result.devices) if getattr(device, what)]


def test_pilots_take_a_small_share_of_a_crowds_frames_and_a_few_keep_theirs():
    few, many = load_config("demo"), load_config("hundred", {"scene.devices": 256})
    assert FrameLayout.of(few).payload(7955, False, [0, 2]) == Frame(3, 2, 16, 12)
    assert FrameLayout.of(few).pilots([0, 2]) == Frame(6, 2, 0, 2)
    whole = FrameLayout.of(many).payload(79550, False, range(256))
    assert whole.sections * whole.pilot_symbols < 0.15 * whole.samples / 80
    assert FrameLayout.of(many).pilots([7, 200]) == Frame(2, 2, 0, 1, members=(7, 200))


@pytest.mark.parametrize(
    ("kind", "reason"), [("sign-flip", "direction"), ("two-faced", "two-faced")]
)
def test_a_sample_soon_finds_the_attackers_in_a_crowd(small, tmp_path, capsys, kind, reason):
    attack = {"attack.kind": kind, "attack.devices": [5, 17], "learning.hidden_units": 4}
    config = small(CROWD | attack | {"rounds": 3})
    run(config.model_copy(update={"rounds": 2}), tmp_path)
    result = run(config, tmp_path, resume=True)
    assert {k for one in result.rounds for k in those(one, "flagged")} == {5, 17}
    assert all(any(reason in one.devices[k].reasons for one in result.rounds) for k in (5, 17))
    widened = ["all 24 were audited" in " ".join(one.warnings) for one in result.rounds]
    assert [len(those(one, "exact")) for one in result.rounds] == [24 if x else 9 for x in widened]
    assert not all(widened)
    caught = [one for one in result.rounds if those(one, "flagged")]
    assert all(one.step_nmse < 0.01 for one in caught)
    assert caught[-1].step_from == "repeat"
    assert replay(tmp_path).rounds == result.rounds
    print_run(result)
    assert "recovered 9/9" in capsys.readouterr().out


def test_without_the_papers_f_all_are_still_decoded_in_groups(small, tmp_path):
    changes = CROWD | {"scene.devices": 18, "scene.rx_antennas": 4, "rounds": 1}
    result = run(small(changes | {"screening.rule": "median"}), tmp_path)
    (only,) = result.rounds
    assert "audit.devices has no effect" in result.warnings[0]
    assert (only.feasible, only.step_from, len(those(only, "exact"))) == (False, "decoded", 18)
    # All at once, the first would have an SINR of 4 / 14, and take over 30 payload lengths.
    assert only.audit_symbols < 20 * only.payload_symbols
    played = read_round(tmp_path / "round-0001.h5")
    last = played.audit.by_group(played.uplink.declared.devices)[-1][0][0]
    (sent, *_) = dict(Transmitters(played, played.uplink)._audit(last, last)).values()
    assert sent.first == 0
    stored = {"design.on_infeasible": "aggregate"}
    assert not run(small(changes | stored)).rounds[0].audited


def test_a_secret_sample_does_not_follow_from_the_seed_and_yet_replays(small, tmp_path):
    def asked(secret, folder=None):
        changes = {"rounds": 1, "audit.secret": secret, "screening.rule": "none"}
        result = run(small(CROWD | changes), folder)
        assert folder is None or replay(folder).rounds == result.rounds
        return those(result.rounds[0], "recovered")

    assert asked(None) == asked(None)
    assert asked(True, tmp_path) != asked(True)  # Equal once in a million.


def misbehave(monkeypatch, devices, garble=False):
    """Make some devices send nothing in an audit, or pilots with noise between them."""
    honest = Modulator.samples

    def samples(self, command):
        if not (isinstance(command, LoadRedundancy) and self._number in devices):
            return honest(self, command)
        noise = np.exp(2j * np.pi * np.random.default_rng(command.first).random(10**5))
        data = noise[: command.frame.capacity]
        return garble * beamformed(command.frame, self._number, command.beam, data)

    monkeypatch.setattr(Modulator, "samples", samples)


@pytest.mark.parametrize(("garble", "impaired"), [(False, False), (True, False), (False, True)])
def test_a_device_that_never_answers_is_suspended(small, tmp_path, monkeypatch, garble, impaired):
    misbehave(monkeypatch, [1], garble)
    radios = {"impairments.enabled": True, "impairments.late_start_s": 1e-4} if impaired else {}
    result = run(small(TINY | radios | {"rounds": 4, "audit.every": 1}), tmp_path)
    assert [one.devices[1].reasons for one in result.rounds] == [(), ("silent",), ("silent",), ()]
    assert "Device 1 did not answer its audit." in result.rounds[0].warnings
    assert those(result.rounds[3], "suspended") == [1]
    assert [one.devices for one in replay(tmp_path).rounds] == [r.devices for r in result.rounds]


@pytest.mark.parametrize("changes", [{}, {"audit.budget_payloads": 0.2}])
def test_a_deaf_receiver_or_a_spent_budget_suspends_nobody(small, monkeypatch, changes):
    misbehave(monkeypatch, [] if changes else [0, 1, 2])
    result = run(small(TINY | changes | {"rounds": 3, "audit.every": 1}))
    devices = [device for one in result.rounds for device in one.devices]
    assert {(one.recovered, one.flagged) for one in devices} == {(False, False)}


def test_a_crowd_is_found_in_a_few_exchanges(small):
    impaired = {"impairments.enabled": True, "impairments.late_start_s": 1e-3, "rounds": 1}
    (only,) = run(small(CROWD | impaired | {"audit.every": 0})).rounds
    assert (len(those(only, "included")), only.step_nmse < 0.01) == (24, True)
    assert only.air_time_s < 24 * 4.6e-3 / 3  # A beacon from each would take 4.6 ms.


def test_a_late_flipper_among_three_stands_out_against_the_heading(small):
    attack = {"attack.kind": "sign-flip", "attack.first_round": 40, "rounds": 41, "audit.every": 0}
    rounds = run(small(TINY | attack | {"learning.hidden_units": 4})).rounds
    assert [those(one, "flagged") for one in rounds] == [[]] * 40 + [[0]]
    assert rounds[-1].devices[0].reasons == ("contrary",)


def test_cosines_that_scatter_widely_are_no_evidence():
    cosines, effort = np.array([0.5, 0.6, -0.5]), SgdNoise(np.ones(3), np.ones(3))
    steady, noisy = (UpdateMomentum(np.ones(9), 0.5, spread) for spread in (0.05, 0.5))
    assert steady.opposing(cosines, cosines, effort)[2] == pytest.approx(0.8)
    assert noisy.opposing(cosines, cosines, effort).max() <= 0


def test_evidence_of_opposing_fades_so_that_rare_odd_rounds_never_add_up_to_an_accusation():
    def after(looks):
        return list(itertools.accumulate(looks, with_more, initial=0.0))

    assert max(after([0.8, 0, 0, 0, 0, 0] * 20)) < CONTRARY < after([0.8, 0.8])[-1]
    assert after([0.8, 0, 0, 0])[-1] < DOUBTFUL
