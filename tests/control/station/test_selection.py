"""Choosing who sends in a round."""

import numpy as np
import pytest

from airfl.control import InputError, replay, run
from airfl.control.errors import StageError
from airfl.control.station.pool.selection import by_channel
from airfl.control.traces.roundfile import read_round

SIZES = [20, 40, 60, 80, 100]
FIVE = {
    "scene.devices": 5,
    "selection.devices": 2,
    "ris.elements": 0,
    "learning.images_per_device": SIZES,
    "learning.hidden_units": 2,
}


def test_the_step_and_the_twin_are_the_weighted_mean_of_those_whose_turn_it_is(small, tmp_path):
    result = run(small(FIVE | {"selection.rule": "round-robin", "rounds": 3}), tmp_path)
    assert [one.selected for one in result.rounds] == [(0, 1), (2, 3), (0, 4)]
    assert [one.included for one in result.rounds[2].devices] == [True, False, False, False, True]
    first = read_round(tmp_path / "round-0001.h5")
    mean = np.average(first.truth.updates, axis=0, weights=SIZES[:2])
    np.testing.assert_allclose(
        first.truth.ideal_model.change_from(first.before.model), mean, atol=1e-6
    )
    error = first.after.model.change_from(first.before.model) - mean
    assert error @ error < 0.02 * mean @ mean
    assert first.uplink.payload.frame.streams == first.uplink.sounding.frame.streams / 2 == 2


def test_by_channel_prefers_the_strong_and_starves_nobody():
    last, turns, snr_db = np.zeros(12, int), np.zeros(12, int), np.arange(12.0)
    for index in range(1, 101):
        known = np.where(last > 0, snr_db, np.nan)
        chosen = by_channel(np.arange(12), 3, index - last, known, index)
        assert (index - last).max() <= 4 * 4 + 1
        last[chosen] = index
        turns[chosen] += 1
        assert index != 4 or last.all()
    assert turns[-2:].min() > 5 * turns[:8].max()


def test_by_channel_goes_by_the_sounding(small):
    places = [[40, 40, 0], [5, 5, 0], [400, 400, 0], [6, 0, 0], [300, 0, 0]]
    changes = {"selection.rule": "channel", "scene.positions_m": places, "scene.blockage_db": 0}
    assert run(small(FIVE | changes | {"rounds": 5})).rounds[-1].selected == (1, 3)


def counting(candidates, count, memory, rng):
    memory["calls"] = memory.get("calls", 0) + 1
    return {candidates[memory["calls"]], rng.choice(candidates)}


def test_a_rule_with_a_memory_resumes_and_replays_exactly(small, tmp_path):
    config = small(FIVE | {"selection.rule": counting, "rounds": 3})
    whole = run(config)
    run(config.model_copy(update={"rounds": 1}), tmp_path)
    assert run(config, tmp_path, resume=True).rounds == whole.rounds == replay(tmp_path).rounds
    assert all(one.round in one.selected for one in whole.rounds)


def test_a_suspended_device_is_no_candidate_and_a_starved_one_is_named(small):
    attack = {"attack.kind": "scale", "screening.suspend_rounds": 50, "rounds": 16}
    first = {"selection.devices": 3, "selection.rule": lambda among, count: among[:count]}
    quick = {"learning.images_per_device": 20, "learning.compare_ideal": False, "audit.every": 0}
    rounds = run(small(FIVE | attack | first | quick)).rounds
    assert [one.selected for one in rounds[1:3]] == [(0, 1, 2), (1, 2, 3)]
    assert "passed over device 4 for 16 rounds" in rounds[-1].warnings[0]


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ([0, 9], "chose device 9"),
        ([1, 1], "different devices"),
        ([0, 1, 2], "not 1 to 2"),
        (np.array([True, False, True, False, False]), "not a list of device numbers"),
        (None, "not a list of device numbers"),
    ],
)
def test_a_bad_choice_stops_the_run_with_its_cause(small, answer, cause):
    with pytest.raises(StageError, match=cause):
        run(small(FIVE | {"selection.rule": lambda candidates, count: answer}))


def test_settings_must_fit_the_number_that_is_selected(small):
    with pytest.raises(InputError, match=r"scene\.devices is only 5"):
        small(FIVE | {"selection.devices": 6})
    with pytest.raises(InputError, match=r"but selection\.devices is 2"):
        small(FIVE | {"screening.rule": "krum"})
