import numpy as np
import pytest
import scipy.stats

from airfl.control import replay, run
from airfl.control.experiments.exchange.exporting import export_round
from airfl.control.traces.roundfile import read_round

ONE_ROUND = {"rounds": 1, "ris.elements": 0, "scene.blockage_db": 0}
FEW_ANTENNAS = ONE_ROUND | {"scene.rx_antennas": 2}
INFEASIBLE = {"design.min_sinr_db": 55, "design.on_infeasible": "aggregate"}
NO_AUDITS = {"audit.every": 0, "audit.on_suspicion": False}
LIAR = {"attack.kind": "scale", "attack.strength": 30}


def played(config, folder):
    """Return the round's result, its step, and the updates that the devices really made."""
    (result,) = run(config, folder).rounds
    stored = read_round(folder / "round-0001.h5")
    return result, stored.after.model.change_from(stored.before.model), stored.truth.updates


def nmse(step, wanted):
    return np.sum((step - wanted) ** 2) / np.sum(wanted**2)


@pytest.mark.parametrize(
    ("changes", "source"),
    [
        (FEW_ANTENNAS, "air"),
        (FEW_ANTENNAS | {"screening.rule": "trimmed-mean", "screening.attackers": 0}, "decoded"),
        (FEW_ANTENNAS | NO_AUDITS | {"screening.rule": "median"}, "air"),
        (FEW_ANTENNAS | NO_AUDITS | LIAR, "repeat"),
        (FEW_ANTENNAS | LIAR | {"audit.budget_payloads": 0.1}, "repeat"),
        (FEW_ANTENNAS | LIAR | INFEASIBLE | {"scene.devices": 6}, "repeat"),
        (FEW_ANTENNAS | NO_AUDITS | LIAR | {"impairments.enabled": True}, "repeat"),
        (FEW_ANTENNAS | NO_AUDITS | LIAR | {"receiver.combiner": "designed"}, "repeat"),
        (ONE_ROUND | NO_AUDITS | LIAR | {"scene.rx_antennas": 16}, "soft"),
    ],
)
def test_the_step_is_the_mean_of_the_included_updates(small, tmp_path, changes, source):
    result, step, updates = played(small(changes), tmp_path)
    included = [device.included for device in result.devices]
    assert included == ["attack.kind" not in changes] + [True] * (len(included) - 1)
    assert result.step_from == source
    assert result.step_nmse == pytest.approx(nmse(step, updates[included].mean(axis=0)), rel=1e-3)
    assert result.step_nmse < 0.03
    assert replay(tmp_path).rounds[0].model_sha256 == result.model_sha256


def test_a_weak_link_with_enough_antennas_still_gives_a_rule_unbiased_updates(small, tmp_path):
    weak = {"scene.rx_antennas": 4, "scene.snr_db": 2, "screening.rule": lambda u, w: u[0]}
    result, step, updates = played(small(ONE_ROUND | NO_AUDITS | weak), tmp_path)
    assert (result.step_from, nmse(step, updates[0]) > 0.05) == ("soft", True)
    assert step @ updates[0] / (updates[0] @ updates[0]) == pytest.approx(1, abs=0.04)


def test_a_rule_that_cannot_be_applied_says_so(small):
    (only,) = run(small(FEW_ANTENNAS | NO_AUDITS | {"screening.rule": "median"})).rounds
    assert "the plain average was used" in only.warnings[0]


def test_a_rule_that_is_left_with_too_few_updates_says_so(small):
    rule = {"screening.rule": "krum", "scene.devices": 5, "attack.devices": [0], "audit.every": 1}
    changes = ONE_ROUND | LIAR | rule | {"rounds": 2, "screening.suspend_after": 1}
    assert "krum needs 5 updates but had 4" in run(small(changes)).rounds[1].warnings[0]


def central(updates, count):
    apart = np.sum((updates[:, None] - updates) ** 2, axis=2)
    return updates[np.argsort(np.sort(apart, axis=1)[:, 1:3].sum(axis=1))[:count]].mean(axis=0)


@pytest.mark.parametrize(
    ("rule", "definition"),
    [
        ("median", lambda updates: np.median(updates, axis=0)),
        ("trimmed-mean", lambda updates: scipy.stats.trim_mean(updates, 0.2)),
        ("krum", lambda updates: central(updates, 1)),
        ("multi-krum", lambda updates: central(updates, 4)),
    ],
)
def test_a_robust_rule_makes_the_step_of_a_round(small, tmp_path, rule, definition):
    # The attacker is too mild to be flagged, so only the rule can keep it out.
    attack = {"attack.kind": "scale", "attack.strength": 2, "payload.bits": 10, "audit.every": 1}
    changes = ONE_ROUND | attack | {"scene.devices": 5, "screening.rule": rule}
    result, step, updates = played(small(changes), tmp_path)
    assert not any(device.flagged for device in result.devices)
    assert nmse(step, definition(updates)) < 1e-3 < nmse(step, updates.mean(axis=0))


def test_an_audit_names_the_limit_that_cut_it_short(small, monkeypatch):
    audited = FEW_ANTENNAS | {"audit.every": 1}
    assert run(small(audited)).rounds[0].warnings == ()
    short = run(small(audited | {"audit.budget_payloads": 0.5})).rounds[0]
    assert "cut short by audit.budget_payloads = 0.5" in short.warnings[0]
    monkeypatch.setattr("airfl.control.station.integrity.audit.MAX_CAPTURE_BYTES", 1 << 15)
    assert "GiB of IQ for an audit" in run(small(audited)).rounds[0].warnings[0]


def test_a_repeat_is_exported_with_its_waveforms(small, tmp_path):
    run(small(FEW_ANTENNAS | NO_AUDITS | LIAR), tmp_path)
    files = export_round(tmp_path / "round-0001.h5").files
    repeats = [
        name.removesuffix(".sigmf-meta") for name in files if "repeat" in name and "meta" in name
    ]
    assert repeats == ["repeat", "tx-repeat-device-1", "tx-repeat-device-2"]


@pytest.mark.parametrize(
    ("live", "other", "message"),
    [
        (LIAR, {"screening.rule": "none"}, "other amplitudes"),
        (
            LIAR | {"screening.suspend_after": 1},
            {"screening.rule": "none"},
            "not have been suspended",
        ),
        ({}, {"screening.rule": "median"}, "have been audited (needed)"),
        (LIAR | NO_AUDITS, {"screening.norm_ratio": 100}, "other amplitudes"),
        (
            NO_AUDITS | LIAR | {"screening.rule": "none"},
            {"screening.rule": "outlier"},
            "sent again",
        ),
    ],
)
def test_replay_says_when_other_screening_would_have_transmitted_differently(
    small, tmp_path, live, other, message
):
    run(small(FEW_ANTENNAS | live), tmp_path)
    assert "differently" not in " ".join(replay(tmp_path).rounds[0].warnings)
    (again,) = replay(tmp_path, other).rounds
    assert message in " ".join(again.warnings)
    assert again.status == "skipped" or again.step_nmse < 0.03


def test_replay_under_a_rule_that_sends_the_same_has_no_warning(small, tmp_path):
    run(small(ONE_ROUND | {"audit.every": 1}), tmp_path)
    again = replay(tmp_path, {"screening.rule": "median"})
    assert (again.rounds[0].warnings, again.warnings) == ((), ())
