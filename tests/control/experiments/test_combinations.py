"""Features in combination: the step and its reported error, and settings that have no effect."""

import functools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from airfl.control import InputError, Task, load_config, replay, run
from airfl.control.station.link import limits

CLEAR = {"ris.elements": 0, "scene.blockage_db": 0, "scene.snr_db": 40, "scene.tx_antennas": 1}
MULTIPATH = {
    "scene.fading": "room",
    "radios.sample_rate_hz": 20e6,
    "impairments.delay_spread_s": 1e-7,
}
ALWAYS = MULTIPATH | {"sounding.echoes": "always"}
SIZES, INPUTS, RATE = (8, 12, 16, 10, 14, 9), 600, 0.05


def said(result):
    return " ".join([*result.warnings, *(w for one in result.rounds for w in one.warnings)])


def nmse(value, exact):
    return float(((value - exact) ** 2).sum() / (exact**2).sum())


def halved_step(model, loader):
    inputs, labels = loader.dataset.tensors
    nn.functional.cross_entropy(model(inputs), labels).backward()
    model.weight.data -= RATE / 2 * model.weight.grad


@settings(max_examples=60)
@given(
    scheme=st.sampled_from(["aircomp", "inversion", "sign", "digital"]),
    antennas=st.sampled_from([1, 2, 8]),
    switches=st.tuples(*[st.booleans()] * 7),
    seed=st.integers(0, 99),
)
def test_the_step_and_its_reported_error_in_any_combination(scheme, antennas, switches, seed):
    multipath, selection, sample, top_k, parts, own, alike = switches
    changes = CLEAR | (ALWAYS if multipath else {}) | {"rounds": 1, "seed": seed}
    changes |= {"scene.devices": 6, "scene.rx_antennas": antennas, "payload.scheme": scheme}
    changes |= {"learning.batch_size": 16, "learning.learning_rate": RATE, "payload.bits": 8}
    changes |= {"design.sic": False} if antennas < 8 else {}  # Power gaps would bend the mean.
    changes |= {"selection.devices": 4} if selection else {}
    changes |= {"audit.every": 1, "audit.devices": 3} if sample else {}
    changes |= {"payload.keep": 0.9} if top_k else {}
    changes |= {"payload.part_weights": 1000} if parts else {}
    rng = torch.Generator().manual_seed(seed)
    common = torch.randn(INPUTS, generator=rng) * alike
    data = [
        (torch.randn(n, INPUTS, generator=rng) + 5 * common, torch.arange(n) % 3 // 2)
        for n in SIZES
    ]
    start = nn.Linear(INPUTS, 2, bias=False)
    nn.init.zeros_(start.weight)
    task = Task(lambda: start, data, data[0], train=halved_step if own else None)
    result = run(load_config("demo", changes), task=task)

    # One full batch from zero weights, where both classes have the probability 1/2.
    (only,) = result.rounds
    included = [k for k, one in enumerate(only.devices) if one.included]
    sums = [(np.eye(2)[data[k][1]] - 0.5).T @ data[k][0].double().numpy() for k in included]
    exact = RATE / (1 + own) * sum(sums) / sum(SIZES[k] for k in included)
    step = result.state_dict["weight"].double().numpy()
    assert only.step_nmse == pytest.approx(nmse(step, exact), rel=0.01, abs=1e-7)
    assert set(included) <= set(only.selected or range(6))
    if scheme in ("aircomp", "digital"):
        assert len(included) == (4 if selection else 6)
        assert (sent := step != 0).mean() == pytest.approx(0.9 if top_k else 1)
        assert nmse(step[sent], exact[sent]) < 0.005
    else:  # Truncation and votes depart from the mean, but still point along it.
        assert np.sum(step * exact) > 0


# Each value is one that would show in a short run, if the setting were in use.
CHANGED = {
    "sounding.nmse": 0.5,
    "sounding.pilot_sections": 4,
    "sounding.probes": 3,
    "design.min_sinr_db": 50,
    "design.robust": False,
    "design.order": "paper",
    "design.phases": "random",
    "design.time_budget_s": 1e-9,
    "payload.cutoff": 3,
    "payload.sign_step": 0.5,
    "payload.keep": 0.5,
    "payload.bits": 9,
    "payload.block_symbols": 2,
    "payload.piece_s": 0.002,
    "receiver.estimator": "least-squares",
    "receiver.combiner": "designed",
    "audit.every": 2,
    "audit.probability": 0.9,
    "audit.on_suspicion": False,
    "audit.budget_payloads": 0.1,
    "screening.rule": "median",
    "attack.kind": "two-faced",
    "attack.excess_power_db": 10,
    "attack.strength": 3,
}
MODES = {
    "aircomp": {"rounds": 2},
    "digital": {"payload.scheme": "digital"},
    "inversion": {"payload.scheme": "inversion"},
    "sign": {"payload.scheme": "sign"},
    "multipath": ALWAYS,
    "multipath that is found": MULTIPATH | {"scene.rx_antennas": 1},
}
TINY = {"rounds": 1, "ris.elements": 4, "scene.blockage_db": 10, "scene.rx_antennas": 2}
TINY |= {"learning.hidden_units": 2, "learning.images_per_device": 32, "audit.every": 1}


@functools.cache
def played(mode, key=None):
    changes = {key: CHANGED[key]} if key else {}
    return run(
        load_config("demo", TINY | MODES[mode] | changes | {"learning.compare_ideal": False})
    )


@pytest.mark.parametrize("mode", MODES)
def test_a_changed_setting_either_changes_the_result_or_is_named(mode):
    slow = "multipath" in mode
    for key in (key for key in CHANGED if not slow or key.startswith(("design", "receiver"))):
        result = played(mode, key)
        same = result.rounds == played(mode).rounds
        assert key in said(result) or not same, f"{key} is ignored without a word"
        idle = any(key in one.partition("no effect")[0] for one in result.warnings)
        assert same or not idle, f"{key} is said to have no effect, but has one"


@pytest.mark.parametrize("changes", [ALWAYS, MULTIPATH])
def test_sic_settings_are_named_once_with_multipath(small, changes):
    scene = {"scene.rx_antennas": 1, "rounds": 3, "design.on_infeasible": "skip"}
    assert said(run(small(changes | scene))).count("not go by design.on_infeasible") == 1


def test_the_limit_on_a_sounding_also_holds_once_multipath_is_found(small, monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "MAX_CAPTURE_BYTES", 2**19)
    changes = {"scene.rx_antennas": 1, "sounding.pilot_sections": 4, "ris.elements": 15}
    changes |= {"scene.devices": 12, "rounds": 1, "learning.images_per_device": 16}
    assert run(small(changes)).rounds[0].status == "done"
    with pytest.raises(InputError, match=r"would capture .* Frames for multipath"):
        run(small(changes | MULTIPATH), tmp_path)


@pytest.mark.parametrize("antennas", [1, 2, 4])
def test_a_sample_that_cannot_be_checked_is_widened(small, tmp_path, antennas):
    changes = {"scene.devices": 9, "scene.rx_antennas": antennas, "rounds": 1, "audit.every": 1}
    changes |= {"audit.devices": 5, "attack.kind": "two-faced", "attack.devices": [2, 3]}
    result = run(small(CLEAR | changes), tmp_path)
    (only,) = result.rounds
    assert set() < {k for k, one in enumerate(only.devices) if one.flagged} <= {2, 3}
    assert only.step_nmse < 0.01
    assert "sample of 5 devices, so all 9 were audited" in said(result)
    assert replay(tmp_path).rounds == result.rounds


def test_an_audit_says_whom_it_could_not_check(small):
    changes = {"scene.devices": 9, "scene.rx_antennas": 1, "rounds": 1, "audit.every": 1}
    result = run(small(CLEAR | changes | {"audit.devices": 4, "audit.budget_payloads": 14}))
    assert "could not be checked against what device" in said(result)


def test_a_large_size_is_named_once_when_it_first_shows(small):
    changes = {"scene.devices": 6, "learning.images_per_device": [30] * 5 + [400], "rounds": 6}
    result = run(small(CLEAR | changes | {"selection.devices": 2, "selection.rule": "round-robin"}))
    first = next(one for one in result.rounds if 5 in one.selected)
    assert [one.round for one in result.rounds if "by device 5" in str(one.warnings)] == [
        first.round
    ]
    assert first.round > 1


def test_the_digital_scheme_has_no_payload_for_a_two_faced_device_to_negate(small):
    honest = run(small({"payload.scheme": "digital"}))
    attacked = run(small({"payload.scheme": "digital", "attack.kind": "two-faced"}))
    assert attacked.rounds == honest.rounds
    assert "attack.kind has no effect" in attacked.warnings[0]


@pytest.mark.parametrize("part_weights", [1000, 500_000])
def test_with_whole_models_silence_leaves_the_model_as_it_was(small, part_weights):
    changes = {"payload.scheme": "inversion", "payload.content": "model", "payload.bits": 14}
    changes |= {"payload.cutoff": 1.2, "payload.part_weights": part_weights, "rounds": 1}
    result = run(small(CLEAR | ALWAYS | changes | {"scene.rx_antennas": 1, "scene.snr_db": 60}))
    assert "every device is below payload.cutoff" in said(result)
    assert result.rounds[0].step_nmse < 1


def test_step_nmse_counts_what_a_users_compression_leaves_out(small):
    result = run(
        small(CLEAR | {"payload.scheme": lambda update, rng: update / 2, "payload.bits": 12})
    )
    assert [one.step_nmse for one in result.rounds] == pytest.approx([0.25] * 2, abs=0.01)
