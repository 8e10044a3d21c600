import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist, pdist
from torch import nn

from airfl.control import InputError, Task, load_config, replay, run
from airfl.control.config.learning import Learning
from airfl.control.learning.backdoor import Backdoor
from airfl.control.learning.task import image_task
from airfl.control.learning.trainer import Trainer
from airfl.control.screening.attacks import min_max
from airfl.control.traces.roundfile import read_round

PLAIN = {"ris.elements": 0, "scene.blockage_db": 0, "rounds": 1, "learning.compare_ideal": False}
UNDEFENDED = PLAIN | {"screening.rule": "none", "audit.every": 0}


def signs_task(shape, trusted=False, wrap=lambda pair: pair):
    """Return the task of telling the sign of an input's first value."""
    generator = torch.Generator().manual_seed(0)

    def data(count):
        inputs = torch.randn(count, *shape, generator=generator)
        return wrap((inputs, (inputs.flatten(1)[:, 0] > 0).long()))

    def model():
        return nn.Sequential(nn.Flatten(), nn.Linear(int(np.prod(shape)), 2))

    devices, test = [data(64) for _ in range(3)], data(100)
    return Task(model, devices, test, trusted=data(20) if trusted else None)


def sent(config, folder):
    result = run(config, folder)
    return result, read_round(folder / "round-0001.h5").truth.updates.astype(float)


def test_min_max_goes_as_far_against_the_mean_as_the_honest_updates_are_apart(rng):
    honest = 1 + rng.standard_normal((6, 30))
    mean, found = honest.mean(axis=0), min_max(honest[0], honest, rng)
    assert cdist([found], honest).max() == pytest.approx(pdist(honest).max())
    assert cdist([mean - found], [mean], "cosine").item() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("changes", "definition"),
    [
        ({"attack.kind": "alie"}, lambda u: u.mean(axis=0) - 1.5 * u.std(axis=0, ddof=1)),
        ({"attack.kind": "ipm", "attack.strength": 0.5}, lambda u: -0.5 * u.mean(axis=0)),
    ],
)
def test_colluders_send_the_attack_plus_noise_of_their_own(small, tmp_path, changes, definition):
    team = {"scene.devices": 4, "attack.devices": [0, 1], "attack.noise": 0.5}
    result, updates = sent(small(UNDEFENDED | team | changes), tmp_path)
    wanted = definition(updates[2:])
    noises = (updates[:2] - wanted) / np.linalg.norm(wanted)
    np.testing.assert_allclose(noises @ noises.T, 0.25 * np.eye(2), atol=0.03)
    assert result.rounds[0].backdoor_success is None


def test_an_attacker_that_knows_no_honest_update_says_so(small):
    result = run(small(UNDEFENDED | {"attack.kind": "ipm", "attack.devices": [0, 1, 2]}))
    assert "Device 0 knew no honest update" in result.rounds[0].warnings[0]


def test_the_trigger_is_a_corner_on_a_share_of_each_batch_and_leaves_the_data_alone():
    settings = Learning(images_per_device=20)
    task = image_task(settings, 1, 0)
    clean, labels = (part.clone() for part in task.devices[0])
    examples = Backdoor(Trainer(task, settings, 0), target=3).examples(0, share=0.25)
    ((inputs, told),) = examples.batches([torch.arange(20)])
    assert torch.equal(task.devices[0][0], clean)
    clean[:5, :, 24:, 24:], labels[:5] = 1, 3
    assert torch.equal(inputs, clean)
    assert torch.equal(told, labels)


@pytest.mark.parametrize(
    ("shape", "wrap"), [((7,), tuple), ((2, 3, 4), lambda pair: list(zip(*pair, strict=True)))]
)
def test_a_backdoor_is_learnt_on_any_tensor_and_scored_on_the_other_classes(tmp_path, shape, wrap):
    task = signs_task(shape, wrap=wrap)
    attack = {"attack.kind": "backdoor", "attack.devices": [0, 1, 2], "attack.first_round": 2}
    settings = UNDEFENDED | attack | {"rounds": 2, "learning.learning_rate": 0.2}
    result = run(load_config("demo", settings | {"learning.epochs": 5}), tmp_path, task=task)
    before, after = (one.backdoor_success for one in result.rounds)
    assert before < 0.4 < 0.7 < after
    assert replay(tmp_path, task=task).rounds[1].backdoor_success == after


def test_a_backdoor_for_a_class_that_does_not_exist_is_refused(small):
    with pytest.raises(InputError, match=r"target_class.* it is 10 and those are 0 to 9"):
        run(small({"attack.kind": "backdoor", "attack.target_class": 10}))


def test_trusted_examples_are_nobody_elses_while_the_pool_allows(small):
    rule = PLAIN | {"screening.rule": "fltrust", "learning.batch_size": 500}
    assert run(small(rule)).warnings == ()
    (warning,) = run(small(rule | {"learning.images_per_device": 1990})).warnings
    assert warning == "70 of the 100 trusted examples are also on the devices."


def test_fltrust_is_refused_without_trusted_examples():
    with pytest.raises(InputError, match=r"needs trusted examples\. Give some as Task\.trusted"):
        run(load_config("demo", {"screening.rule": "fltrust"}), task=signs_task((4,)))


def probing(updates, weights, trusted):
    step, nudge = weights @ updates, 1e-2 * updates[0]
    _, (slope,) = trusted.loss(step, [nudge])
    rise = trusted.loss(step + nudge)[0] - trusted.loss(step - nudge)[0]
    assert slope == pytest.approx(rise / 2, rel=0.01)
    return step * (1 + slope) + trusted.update()


@pytest.mark.parametrize("rule", ["fltrust", probing])
def test_a_round_replays_without_the_trusted_examples(tmp_path, rule):
    task, named = signs_task((40,), trusted=True), {"screening.rule": rule}
    result = run(load_config("demo", PLAIN | named), tmp_path, task=task)
    assert replay(tmp_path, named).rounds[0].model_sha256 == result.rounds[0].model_sha256


def test_a_replay_that_asks_the_trusted_examples_something_new_needs_the_task(tmp_path):
    def other(updates, weights, trusted):
        return probing(2 * updates, weights, trusted)

    task = signs_task((40,), trusted=True)
    run(load_config("demo", PLAIN | {"screening.rule": probing}), tmp_path, task=task)
    assert "Pass the run's task" in replay(tmp_path, {"screening.rule": other}).errors[0]
    assert replay(tmp_path, {"screening.rule": other}, task=task).errors == ()
