"""Payloads in parts, and top-k sparsification."""

import h5py
import numpy as np
import pytest
import torch
from torch import nn

from airfl.control import InputError, Task, load_config, open_uplink, replay, run

PARTS = {"payload.part_weights": 1000}
FREE = {"impairments.enabled": True, "radios.mode": "free-running", "scene.rx_antennas": 2}


def hashes(result):
    return [one.model_sha256 for one in result.rounds]


@pytest.mark.parametrize("changes", [{}, {"scene.rx_antennas": 1}, FREE])
def test_parts_are_as_good_as_one_frame_and_are_audited_and_replayed(small, tmp_path, changes):
    changes = changes | {"audit.every": 1}
    whole, parts = run(small(changes)), run(small(changes | PARTS), tmp_path)
    for one, other in zip(parts.rounds, whole.rounds, strict=True):
        assert one.step_nmse < 2 * other.step_nmse
        assert [(x.exact, x.flagged) for x in one.devices] == [(True, False)] * 3
    with h5py.File(tmp_path / "round-0001.h5") as file:
        assert file.attrs["parts"] == 4
    assert hashes(replay(tmp_path)) == hashes(parts)
    assert not [path for path in tmp_path.iterdir() if path.name.startswith(".spool")]


def test_parts_are_aligned_afresh_as_the_room_moves(rng):
    changes = {"ris.elements": 0, "ris.bits": 0, "scene.blockage_db": 0, "scene.rx_antennas": 1}
    changes |= {"impairments.doppler_hz": 1, "scene.devices": 2}
    vectors, errors = rng.normal(size=(2, 400_000)), []
    for weights in (500_000, 40_000):
        with open_uplink(load_config("room", changes | {"payload.part_weights": weights})) as air:
            errors.append(air.mean(vectors).result.step_nmse)
    assert errors[1] < errors[0] / 3


def test_a_device_that_is_two_faced_in_parts_is_caught(small):
    changes = {"attack.kind": "two-faced", "audit.every": 1, "rounds": 1}
    (result,) = run(small(PARTS | changes)).rounds
    assert [one.reasons for one in result.devices] == [("two-faced",), (), ()]


def test_the_rest_send_all_parts_again_without_a_flagged_device(small, tmp_path):
    changes = {"attack.declared_scale": 50, "audit.every": 0, "audit.on_suspicion": False}
    result = run(small(PARTS | changes | {"scene.rx_antennas": 1, "rounds": 1}), tmp_path)
    assert (result.rounds[0].step_from, result.rounds[0].step_nmse < 0.1) == ("repeat", True)
    assert hashes(replay(tmp_path)) == hashes(result)


def test_too_many_parts_are_refused(small):
    with pytest.raises(InputError, match=r"payload\.part_weights"):
        run(small(PARTS | {"learning.hidden_units": 2000}))


def test_top_k_sends_the_largest_entries_and_one_mean_leaves_nothing_to_the_next(rng):
    changes = {"payload.keep": 0.25, "scene.snr_db": 50, "scene.blockage_db": 0, "ris.elements": 0}
    shared = rng.permutation(400) - 199.5
    vectors = shared * [[1.0], [2.0], [3.0]]
    with open_uplink(load_config("demo", changes)) as uplink:
        first, second = uplink.mean(vectors), uplink.mean(0 * vectors)
    assert np.array_equal(first.value != 0, np.abs(shared) > 150)
    assert first.result.payload_symbols == 50
    assert first.result.step_nmse == pytest.approx(0.75**3, rel=0.01)
    assert np.abs(second.value).max() < 1e-20


def test_in_a_run_top_k_later_makes_up_for_the_rest(rng):
    shared = torch.from_numpy(rng.permutation(400) - 199.5).float().view(2, 200) / 1000

    def train(model, loader, round):
        model.weight.data += shared * (round == 1) + 1e-6

    data = torch.ones(4, 200), torch.tensor([0, 1, 0, 1])
    start = nn.Linear(200, 2, bias=False)
    changes = {"payload.keep": 0.25, "scene.snr_db": 50, "scene.blockage_db": 0, "ris.elements": 0}
    config = load_config("demo", changes | {"rounds": 4, "payload.bits": 12})
    result = run(config, task=Task(lambda: start, [data] * 3, data, train=train))
    assert torch.allclose(result.state_dict["weight"], start.weight + shared, atol=0.003)


@pytest.mark.parametrize("antennas", [1, 4])
def test_a_tenth_of_the_weights_learns_and_no_honest_device_is_flagged(small, antennas):
    changes = {"payload.keep": 0.1, "rounds": 12, "audit.every": 1, "scene.rx_antennas": antennas}
    result = run(small(changes | {"learning.hidden_units": 10}))
    assert result.accuracy > max(result.ideal_accuracy - 0.08, 0.5)
    assert {(x.exact, x.flagged) for one in result.rounds for x in one.devices} == {(True, False)}


def test_top_k_still_shows_a_sign_flipper(small):
    changes = {"payload.keep": 0.1, "audit.every": 1, "attack.kind": "sign-flip", "rounds": 1}
    (result,) = run(small(changes | {"learning.hidden_units": 10})).rounds
    assert [one.flagged for one in result.devices] == [True, False, False]


def test_a_resumed_top_k_run_equals_an_unbroken_one(small, tmp_path):
    changes = {"payload.keep": 0.2, "rounds": 4}
    run(small(changes | {"rounds": 2}), tmp_path)
    resumed = run(small(changes), tmp_path, resume=True)
    assert hashes(resumed) == hashes(run(small(changes))) == hashes(replay(tmp_path))
