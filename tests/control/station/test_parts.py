"""Each part of a round gets the same chances, whoever wrote it and whenever it runs."""

import numpy as np
import pytest

from airfl.control import load_config, replay, run
from airfl.control.station import build
from airfl.control.traces.roundfile import read_round
from airfl.optimizer import solve

QUICK = {
    "audit.every": 0,
    "learning.hidden_units": 2,
    "learning.images_per_device": 160,
    "learning.compare_ideal": False,
}
MULTIPATH = QUICK | {
    "rounds": 1,
    "ris.elements": 32,
    "radios.sample_rate_hz": 20e6,
    "sounding.echoes": "always",
    "impairments.doppler_hz": 0,
}


def in_db(ratio):
    return 10 * np.log10(ratio)


@pytest.mark.parametrize("seed", [0, 1])
def test_with_multipath_a_design_that_calls_solve_is_as_good_as_fast(seed):
    def wrapped(problem, states):
        design = solve(problem, states=states)
        return design.a, design.reflection

    ours, theirs = (
        run(load_config("room", MULTIPATH | {"design.method": one, "seed": seed})).rounds[0]
        for one in ("fast", wrapped)
    )
    assert abs(in_db(theirs.mse_predicted / ours.mse_predicted)) < 0.3
    assert abs(in_db(theirs.mse_measured / ours.mse_measured)) < 0.7


@pytest.mark.parametrize("more", [{}, {"payload.part_weights": 1000, "sounding.echoes": "always"}])
def test_a_repeat_is_probed_for_afresh_and_replays(tmp_path, more):
    changes = {"rounds": 3, "ris.elements": 16, "impairments.doppler_hz": 2, "scene.devices": 4}
    changes |= {"attack.kind": "scale", "audit.on_suspicion": False, "screening.suspend_after": 0}
    result = run(load_config("room", QUICK | changes | more), tmp_path)
    assert [one.step_from for one in result.rounds] == ["repeat"] * 3
    assert in_db(np.mean([one.step_nmse for one in result.rounds])) < -15
    played = read_round(tmp_path / "round-0003.h5")
    assert played.repeat.probes.times.min() > played.uplink.parts[-1].probes.times.max()
    again = replay(tmp_path)
    assert [one.model_sha256 for one in again.rounds] == [one.model_sha256 for one in result.rounds]


def test_a_rule_that_takes_an_audit_in_every_round_says_what_that_costs(small):
    changes = {"scene.rx_antennas": 2, "screening.rule": "median", "audit.every": 2}
    needed, scheduled = run(small(changes)).rounds
    ratio = needed.audit_symbols / needed.payload_symbols
    assert f"decoded digitally, in {ratio:.1f} times" in needed.warnings[0]
    assert scheduled.warnings == ()


def test_a_detector_is_one_function_and_one_entry(small, monkeypatch):
    def second_device(verdict, seen):
        return verdict.revised({1: verdict.assessments[1].charged("power", odd=True)})

    monkeypatch.setattr(build, "ON_PAYLOAD", (*build.ON_PAYLOAD, second_device))
    (only,) = run(small({"rounds": 1})).rounds
    assert [(one.flagged, one.included) for one in only.devices][:2] == [
        (False, True),
        (True, False),
    ]
