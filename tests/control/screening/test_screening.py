import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
import torch
from torch import nn

from airfl.control import Task, replay, run
from airfl.control.config.learning import Learning
from airfl.control.config.poisoning import ScreeningSettings
from airfl.control.experiments.experiment import open_experiment
from airfl.control.learning.trainer import Trainer
from airfl.control.screening.outliers import compare
from airfl.control.screening.rules import RULES, krum_scores
from airfl.control.screening.sgd_noise import SgdNoise
from airfl.control.stages import Stage
from airfl.control.station.integrity.detectors.power import excess_power
from airfl.control.station.round import run_round
from airfl.dsp.receive.snapshot import ChannelSnapshot

KINDS = ["sign-flip", "scale", "noise", "label-flip", "two-faced"]
LEARNING = {"learning.images_per_device": 800, "learning.hidden_units": 8, "audit.every": 1}
ONE_ANTENNA = {"scene.rx_antennas": 1, "scene.tx_antennas": 1}
UNEVEN = LEARNING | {"learning.images_per_device": [40, 2000, 2000], "learning.learning_rate": 0.01}
AGEING = {
    "impairments.enabled": True,
    "impairments.doppler_hz": 2,
    "impairments.turnaround_s": 0.048,
    "design.on_infeasible": "audit",
    "audit.every": 1,
}


def flagged(result):
    return [[k for k, device in enumerate(one.devices) if device.flagged] for one in result.rounds]


def test_krum_matches_its_definition(rng):
    updates = rng.normal(size=(7, 5))
    for row, found in enumerate(krum_scores(updates, 2)):
        subsets = itertools.combinations(np.delete(updates, row, axis=0), 3)
        assert found == pytest.approx(min(np.sum((one - updates[row]) ** 2) for one in subsets))


@pytest.mark.parametrize("rule", ["krum", "multi-krum", "median", "trimmed-mean"])
def test_a_robust_rule_stays_among_the_honest_updates(rng, rule):
    updates = np.r_[rng.normal(size=(5, 20)), np.full((2, 20), 1e6)]
    answer = Stage("", rule, RULES[rule])({}, updates, np.ones(7) / 7, attackers=2)
    total = answer[0] if "krum" in rule else answer
    assert (np.abs(total) <= np.abs(updates[:5]).max(axis=0)).all()
    if rule == "trimmed-mean":
        np.testing.assert_allclose(total, scipy.stats.trim_mean(updates, 0.29))


def test_a_colluding_minority_cannot_vouch_for_itself(rng):
    honest = rng.normal(size=300) + 0.5 * rng.normal(size=(4, 300))
    updates, exact = np.r_[honest, [-honest[0]] * 3], np.zeros(7)
    found = compare(updates, exact, exact, SgdNoise(np.ones(7), np.ones(7)), ScreeningSettings())
    assert (found.distance_ratios > 1.5).tolist() == [False] * 4 + [True] * 3


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("scene", "attackers"), [({}, [1]), (ONE_ANTENNA, [2]), ({"scene.devices": 7}, [0, 4])]
)
def test_attackers_are_flagged_and_left_out(small, kind, scene, attackers):
    attack = {"attack.kind": kind, "attack.devices": attackers}
    result = run(small(LEARNING | scene | attack))
    assert flagged(result) == [attackers] * 2
    assert result.accuracy == pytest.approx(result.ideal_accuracy, abs=0.02)


@pytest.mark.parametrize(
    ("attack", "reason"),
    [
        ({"attack.declared_scale": 20}, "scale"),
        ({"attack.declared_scale": 0.05}, "scale"),
        ({"attack.excess_power_db": 10}, "power"),
        ({"attack.kind": "two-faced", "attack.strength": 4}, "two-faced"),
        ({"attack.kind": "sign-flip"}, "direction"),
    ],
)
def test_a_suspicious_payload_brings_an_audit_that_names_the_lie(small, attack, reason):
    (only,) = run(small(LEARNING | {"audit.every": 0, "rounds": 1} | attack)).rounds
    assert only.audit_reason == "suspicious"
    assert reason in only.devices[0].reasons
    assert [device.included for device in only.devices] == [False, True, True]


def test_a_two_faced_device_is_caught_when_whole_models_are_sent(small):
    result = run(small(LEARNING | {"attack.kind": "two-faced", "scene.blockage_db": 0}, "paper"))
    assert flagged(result) == [[0], [0]]


def test_clear_soft_estimates_suffice_without_any_audit(small):
    changes = {"audit.every": 0, "audit.on_suspicion": False, "attack.kind": "sign-flip"}
    result = run(small(LEARNING | changes | {"scene.blockage_db": 0}))
    assert flagged(result) == [[0], [0]]
    assert not any(one.audited for one in result.rounds)


def test_a_suspended_device_sits_out_and_can_return(small):
    attack = {"attack.kind": "scale", "attack.last_round": 2, "screening.suspend_rounds": 2}
    rounds = run(small(attack | {"rounds": 6, "audit.every": 0})).rounds
    states = [(d.flagged, d.suspended, d.included) for d in (one.devices[0] for one in rounds)]
    assert (
        states
        == [(True, False, False)] * 2 + [(False, True, False)] * 2 + [(False, False, True)] * 2
    )
    assert rounds[2].devices[0].sinr_db is None
    assert rounds[4].audit_reason == "returning"


def test_a_failed_crc_is_reported_and_accuses_nobody(small):
    changes = {"audit.budget_payloads": 0.1, "attack.kind": "sign-flip", "rounds": 1}
    (only,) = run(small(LEARNING | changes)).rounds
    assert [(device.recovered, device.flagged) for device in only.devices] == [(False, False)] * 3
    assert [device.included for device in only.devices] == [False, True, True]


def test_random_audits_come_at_their_rate(small):
    changes = {"audit.every": 0, "audit.probability": 0.5, "rounds": 24}
    reasons = [
        one.audit_reason for one in run(small(changes | {"learning.hidden_units": 1})).rounds
    ]
    assert 5 <= reasons.count("random") <= 19


@pytest.mark.parametrize("rule", ["krum", "multi-krum", "median", "trimmed-mean", "none"])
def test_each_rule_but_none_keeps_a_run_learning_under_attack(small, rule):
    changes = {"scene.devices": 5, "attack.kind": "sign-flip", "attack.strength": 8}
    result = run(small(LEARNING | changes | {"screening.rule": rule}))
    assert (result.accuracy > result.ideal_accuracy - 0.15) == (rule != "none")


def points(count, gain=1):
    inputs = torch.randn(count, 20)
    return inputs * gain, (inputs.sum(1) > 0).long()


def own_task_run(small, changes, model, devices):
    defaults = {"learning.images_per_device": None, "learning.hidden_units": 20, "audit.every": 1}
    return run(small(defaults | changes), task=Task(model, devices, devices[-1]))


@pytest.mark.parametrize(("size", "epochs"), [(5, 1), (17, 1), (34, 1), (40, 3)])
def test_effort_gives_the_steps_and_the_random_walk_of_real_training(size, epochs):
    class Walker(nn.Module):
        """Each example's gradient is a fresh random vector of norm 1."""

        calls = 0

        def __init__(self):
            super().__init__()
            self.weights = nn.Parameter(torch.zeros(4000))

        def forward(self, inputs):
            Walker.calls += 1
            return (torch.randn(len(inputs), 4000) @ self.weights / 4000**0.5).expand(2, -1).T

    settings = Learning(epochs=epochs, learning_rate=0.3)
    task = Task(Walker, [points(size)], points(2), loss=lambda scores, _: scores.mean())
    trainer = Trainer(task, settings, 0)
    Walker.calls = 0
    walked = np.linalg.norm(trainer.train(trainer.initial(), 0, 1).weights)
    effort = SgdNoise.of(np.array([size]), settings)
    assert effort.steps[0] == Walker.calls
    assert effort.walk[0] == pytest.approx(walked, rel=0.05)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        ONE_ANTENNA | {"learning.images_per_device": [40, 40, 2000]},
        {"payload.content": "model", "payload.bits": 10},
        {"learning.images_per_device": [2000] * 3, "learning.dirichlet_alpha": 0.5, "seed": 6},
    ],
)
def test_uneven_data_flags_nobody_and_holds_nobody_down(small, changes):
    result = run(small(UNEVEN | {"learning.hidden_units": 20, "rounds": 3} | changes))
    assert flagged(result) == [[]] * 3
    assert [one.step_from for one in result.rounds] == ["air"] * 3


@pytest.mark.parametrize(
    ("attack", "device"),
    [
        ({"attack.kind": "sign-flip"}, 0),
        ({"attack.kind": "sign-flip"}, 1),
        ({"attack.kind": "scale"}, 0),
        ({"attack.kind": "scale"}, 1),
        ({"attack.kind": "noise"}, 1),
        ({"attack.declared_scale": 0.05}, 1),
    ],
)
def test_uneven_sizes_do_not_hide_an_attacker(small, attack, device):
    result = run(small(UNEVEN | attack | {"attack.devices": [device], "rounds": 1}))
    assert flagged(result) == [[device]]


def test_small_devices_tell_which_of_two_mirror_images_is_false(rng):
    drift, exact = rng.normal(size=2000), np.zeros(5)
    updates = np.r_[0.01 * drift + 0.025 * rng.normal(size=(3, 2000)), [drift, -drift]]
    effort = SgdNoise.of(np.array([32, 32, 32, 1600, 1600]), Learning())
    found = compare(updates, exact, exact, effort, ScreeningSettings())
    assert found.distances[4] < 1.5 * np.median(found.distances)
    assert (found.distance_ratios > 1.5).tolist() == [False] * 4 + [True]


def test_a_size_that_gives_much_weight_is_announced(small):
    (only,) = run(small({"learning.images_per_device": [50, 400, 50], "rounds": 1})).rounds
    (warning,) = only.warnings
    assert "device 1." in warning
    assert "80% of the weight" in warning
    assert [device.evidence["weight"] for device in only.devices] == pytest.approx([0.1, 0.8, 0.1])


def test_a_recurrent_model_whose_updates_are_noise_flags_only_an_attacker(small):
    class Recurrent(nn.Module):
        def __init__(self):
            super().__init__()
            self.cell, self.out = nn.LSTM(5, 4, batch_first=True), nn.Linear(4, 2)

        def forward(self, inputs):
            return self.out(self.cell(inputs.reshape(-1, 4, 5) / 10)[0][:, -1])

    torch.manual_seed(0)
    attack = {"attack.kind": "scale", "attack.strength": 100, "attack.first_round": 10}
    changes = attack | {"rounds": 10, "learning.learning_rate": 0.3}
    result = own_task_run(small, changes, Recurrent, [points(96) for _ in range(3)])
    distances = [device.evidence["distance"] for one in result.rounds for device in one.devices]
    assert max(distances[:-3]) > 1.8  # An honest update opposes both of the others.
    assert flagged(result) == [[]] * 9 + [[0]]


@pytest.mark.parametrize("payload", [{}, {"payload.content": "model", "payload.bits": 7}])
def test_a_device_with_nothing_to_learn_is_not_flagged(small, payload):
    torch.manual_seed(0)
    devices = [points(400, gain=0), points(400), points(400)]
    result = own_task_run(small, payload, lambda: nn.Linear(20, 2, bias=False), devices)
    assert flagged(result) == [[], []]


@pytest.mark.parametrize("rx", [1, 2, 16])
def test_ageing_seldom_proves_excess_power_but_a_still_channel_does(rng, rx):
    def draw():
        return rng.normal(size=(3, rx, 2)) @ [1, 1j] / 2**0.5

    error, seen, proven = np.full(3, 1e-6), [], []
    for _ in range(300):
        # An estimate that is shrunk, as a stale one is, beside a channel that has moved on.
        before = draw()
        aged = excess_power(
            ChannelSnapshot(0.6 * before + 0.8 * draw(), error),
            ChannelSnapshot(0.8 * before, error),
        )
        seen.append(aged.seen > 2)
        proven.append(aged.proven > 2)
    assert np.mean(proven) < min(0.01, np.mean(seen) / 4)
    still = excess_power(
        ChannelSnapshot(before * [[2], [1], [1]], error), ChannelSnapshot(before, error)
    )
    assert still.proven[0] == pytest.approx(4, rel=0.1)
    assert still.proven[1:].max() <= 1


def test_an_aged_channel_is_not_excess_power_live_or_in_replay(small, tmp_path):
    changes = AGEING | {"ris.elements": 16, "scene.blockage_db": 30, "rounds": 4, "seed": 2}
    result = run(small(changes | {"attack.excess_power_db": 10, "attack.first_round": 4}), tmp_path)
    assert flagged(result) == [[], [], [], [0]]
    assert result.rounds[-1].devices[0].reasons == ("power",)
    for live, again in zip(result.rounds, replay(tmp_path).rounds, strict=True):
        assert [one.evidence for one in again.devices] == [one.evidence for one in live.devices]


def test_a_soft_estimate_accuses_only_if_the_others_do_not_leak_into_it(small):
    changes = LEARNING | {"attack.kind": "sign-flip", "scene.blockage_db": 0}
    with open_experiment(small(changes)) as experiment:
        parts, context = experiment.station.parts, experiment.train(None).context
        received = run_round(parts, context).received
    clean, leaky = (
        parts.screening.screen(replace(received, leaks=np.full(3, leak)), context).assessments[0]
        for leak in (0.01, 0.5)
    )
    assert clean.reasons == ("direction",)
    assert (leaky.reasons, leaky.doubted) == ((), True)
