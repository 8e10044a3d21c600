"""Server optimisers on the air's sum, FedProx, and the built-in task with training of one's own."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from airfl.control import InputError, RunError, builtin_task, replay, run
from airfl.control.traces.roundfile import read_round

CLEAN = {"ris.elements": 0, "scene.blockage_db": 0, "payload.bits": 14, "audit.every": 0}
CLEAN |= {"scene.noise_dbm": -150, "scene.rx_antennas": 2, "rounds": 4}


def torch_momentum(aggregates):
    weights = torch.zeros(len(aggregates[0]), dtype=torch.float64, requires_grad=True)
    optimiser, places = torch.optim.SGD([weights], lr=1, momentum=0.9), [np.zeros(len(weights))]
    for aggregate in aggregates:
        weights.grad = -torch.tensor(aggregate)
        optimiser.step()
        places.append(weights.detach().numpy().copy())
    return np.diff(places, axis=0)


def reddi(aggregates, second_moment):
    """Algorithm 2 of Reddi et al., with eta = 0.01 and tau = 0.001."""
    m, v, steps = 0, 1e-6, []
    for delta in aggregates:
        m, v = 0.9 * m + 0.1 * delta, second_moment(v, delta**2)
        steps.append(0.01 * m / (np.sqrt(v) + 1e-3))
    return np.array(steps)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("momentum", torch_momentum),
        ("adam", lambda x: reddi(x, lambda v, square: 0.99 * v + 0.01 * square)),
        ("yogi", lambda x: reddi(x, lambda v, square: v - 0.01 * square * np.sign(v - square))),
    ],
)
def test_a_server_optimiser_acts_on_the_airs_sum_and_the_twin_follows(
    small, tmp_path, name, expected
):
    changes = {"learning.server_optimizer": name, "audit.on_suspicion": False}
    result = run(small(CLEAN | changes | {"screening.rule": "none"}), tmp_path)
    rounds = [read_round(path) for path in sorted(tmp_path.glob("*.h5"))]
    steps = np.array([one.after.model.change_from(one.before.model) for one in rounds])
    wanted = expected([one.truth.updates.mean(axis=0, dtype=float) for one in rounds])
    assert np.linalg.norm(steps - wanted) < 0.004 * np.linalg.norm(wanted)
    assert {(one.step_from, one.audited) for one in result.rounds} == {("air", False)}
    assert max(one.step_nmse for one in result.rounds) < 1e-4
    apart = rounds[-1].truth.ideal_model.change_from(rounds[-1].after.model)
    assert np.linalg.norm(apart) < 0.05 * np.linalg.norm(steps.sum(axis=0))


def averaged(step, state):
    state["steps"] = [*state.get("steps", []), step]
    return np.mean(state["steps"], axis=0)


@pytest.mark.parametrize("optimiser", ["adam", averaged])
def test_a_server_optimiser_resumes_and_replays_exactly(small, tmp_path, optimiser):
    changes = CLEAN | {
        "learning.server_optimizer": optimiser,
        "learning.server_learning_rate": 0.02,
    }
    whole = run(small(changes))
    run(small(changes | {"rounds": 2}), tmp_path)
    assert run(small(changes), tmp_path, resume=True).rounds == whole.rounds
    assert replay(tmp_path).rounds == whole.rounds
    assert replay(tmp_path, {"learning.server_optimizer": optimiser}).rounds == whole.rounds


def test_recorded_steps_do_not_stand_in_once_the_optimisers_input_may_change(small, tmp_path):
    run(small(CLEAN | {"learning.server_optimizer": averaged, "rounds": 1}), tmp_path)
    with pytest.raises(InputError, match=r"name it: --set learning\.server_optimizer="):
        replay(tmp_path, {"receiver.combiner": "designed"})


def test_a_faulty_server_optimiser_is_named(small):
    with pytest.raises(RunError, match=r"learning.server_optimizer = .*the step of shape"):
        run(small(CLEAN | {"learning.server_optimizer": lambda step, memory: step[1:]}))


def with_penalty(model, loader, loss):
    """FedProx as its paper states it, with the term in the loss."""
    start = [parameter.detach().clone() for parameter in model.parameters()]
    optimiser = torch.optim.SGD(model.parameters(), lr=0.05)
    for inputs, labels in loader:
        optimiser.zero_grad()
        pairs = zip(model.parameters(), start, strict=True)
        (loss(model(inputs), labels) + 2 * sum(((w - w0) ** 2).sum() for w, w0 in pairs)).backward()
        optimiser.step()


def by_closure(model, loader, loss, optimizer):
    for inputs, labels in loader:

        def closure(inputs=inputs, labels=labels):
            optimizer.zero_grad()
            loss(model(inputs), labels).backward()

        optimizer.step(closure)


def test_fedprox_is_training_with_the_proximal_term_in_the_loss(small, tmp_path):
    def updates(name, changes, train=None):
        config = small(CLEAN | {"rounds": 1} | changes)
        run(config, tmp_path / name, task=replace(builtin_task(config), train=train))
        return read_round(tmp_path / name / "round-0001.h5").truth.updates

    wanted, mu = updates("paper", {}, with_penalty), {"learning.proximal": 4}
    np.testing.assert_allclose(updates("built-in", mu), wanted, atol=1e-6)
    np.testing.assert_allclose(updates("own", mu, by_closure), wanted, atol=1e-6)
    assert np.linalg.norm(wanted) < 0.7 * np.linalg.norm(updates("plain", {}))


def test_the_built_in_task_gives_the_same_run_and_names_only_the_settings_that_it_has_lost(small):
    config = small(CLEAN | {"rounds": 1})
    task, plain = builtin_task(config), run(config)
    given = run(config, task=task)
    assert (given.rounds, given.warnings) == (plain.rounds, plain.warnings)
    other = run(config, task=replace(task, model=lambda: task.model()))
    assert "learning.hidden_units has no effect" in " ".join(other.warnings)
