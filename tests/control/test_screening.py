import itertools

import numpy as np
import pytest
import scipy.stats

from airfl.control import run
from airfl.control.config.model import ScreeningSettings
from airfl.control.screening.effort import Effort
from airfl.control.screening.outliers import compare
from airfl.control.screening.rules import RULES, krum_scores
from airfl.control.stages import Stage

KINDS = ["sign-flip", "scale", "noise", "label-flip", "two-faced"]
LEARNING = {"learning.images_per_device": 800, "learning.hidden_units": 8, "audit.every": 1}
ONE_ANTENNA = {"scene.rx_antennas": 1, "scene.tx_antennas": 1}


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
    found = compare(updates, exact, exact, Effort(np.ones(7), np.ones(7)), ScreeningSettings())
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
