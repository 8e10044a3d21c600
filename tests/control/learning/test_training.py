"""Optimisers, schedules, regression and a user's own training, against plain torch."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, mse_loss

from airfl.control import InputError, Task, load_config, replay, run
from airfl.control.config.learning import Learning

CLEAN = {
    "rounds": 4,
    "scene.rx_antennas": 4,
    "scene.blockage_db": 0,
    "scene.noise_dbm": -140,
    "ris.elements": 0,
    "payload.bits": 14,
    "audit.every": 0,
    "learning.batch_size": 1000,
    "learning.epochs": 3,
}


def blobs(seed, count=60):
    chance = torch.Generator().manual_seed(seed)
    labels = torch.arange(count) % 3
    return torch.randn(count, 5, generator=chance) + 2 * torch.eye(5)[labels], labels


def line(seed, count=200):
    chance = torch.Generator().manual_seed(seed)
    inputs = torch.randn(count, 5, generator=chance)
    noise = torch.randn(count, 1, generator=chance)
    return inputs, 10 * inputs @ torch.linspace(-1, 2, 5)[:, None] + noise


def network():
    torch.manual_seed(1)
    return nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, 3))


DEVICES = [blobs(0), blobs(1, 90), blobs(2)]
TASK = Task(network, DEVICES, blobs(9))
REGRESSION = {"model": lambda: nn.Linear(5, 1), "devices": [*map(line, range(3))], "test": line(9)}


def flat(model):
    return torch.cat([one.detach().flatten() for one in model.values()])


def plain_fedavg(make, scheduler=None):
    model = network()
    clock = torch.optim.SGD(model.parameters(), lr=1.0)
    schedule = scheduler and scheduler(clock)
    for _ in range(4):
        states = []
        for inputs, labels in DEVICES:
            local = copy.deepcopy(model)
            optimiser = make(local.parameters(), 0.05 * clock.param_groups[0]["lr"])
            for _ in range(3):
                optimiser.zero_grad()
                cross_entropy(local(inputs), labels).backward()
                optimiser.step()
            states.append(flat(local.state_dict()) * len(labels) / 210)
        nn.utils.vector_to_parameters(sum(states), model.parameters())
        if schedule:
            clock.step()
            schedule.step()
    return flat(model.state_dict())


@pytest.mark.parametrize(
    ("changes", "make", "scheduler"),
    [
        (
            {"momentum": 0.9, "weight_decay": 0.2},
            lambda p, lr: torch.optim.SGD(p, lr, 0.9, weight_decay=0.2),
            None,
        ),
        ({"optimizer": "adam", "device": "cpu:0"}, torch.optim.Adam, None),
        (
            {"optimizer": "adamw", "weight_decay": 0.5, "schedule": "cosine"},
            lambda p, lr: torch.optim.AdamW(p, lr, weight_decay=0.5),
            lambda clock: torch.optim.lr_scheduler.CosineAnnealingLR(clock, 4),
        ),
        (
            {"schedule": "step"},
            torch.optim.SGD,
            lambda clock: torch.optim.lr_scheduler.MultiStepLR(clock, [2, 3]),
        ),
    ],
)
def test_the_model_follows_plain_torch_fedavg(changes, make, scheduler):
    learning = {"learning": changes | {"learning_rate": 0.05}}
    result = run(load_config("demo", CLEAN | learning), task=TASK)
    wanted = plain_fedavg(make, scheduler)
    moved = (wanted - flat(network().state_dict())).norm()
    assert (flat(result.state_dict) - wanted).norm() < 0.005 * moved
    assert result.metric == result.accuracy == result.ideal_accuracy


def test_a_schedule_keeps_its_last_rate_and_a_resume_says_when_it_is_stretched(small, tmp_path):
    linear = Learning(learning_rate=1, schedule="linear", schedule_rounds=4)
    assert [linear.rate(n, 99) for n in (1, 3, 4, 50)] == [1, 0.5, 0.25, 0.25]
    run(small({"learning.schedule": "cosine"}), tmp_path)
    longer = run(small({"learning.schedule": "cosine", "rounds": 3}), tmp_path, resume=True)
    assert "now spans 3 rounds" in longer.warnings[0]


def test_a_regression_reaches_the_twins_loss_and_replays_its_metric(small, tmp_path):
    task = Task(**REGRESSION, loss=mse_loss)
    result = run(small({"rounds": 12, "learning.learning_rate": 0.02}), tmp_path, task=task)
    assert (result.accuracy, result.metric) == (None, pytest.approx(result.ideal_metric, rel=0.05))
    assert result.metric < 1.3  # The noise of the targets has a variance of 1.
    assert not any(device.flagged for one in result.rounds for device in one.devices)
    assert replay(tmp_path, task=task).metric == result.metric


def test_a_users_metric_is_a_mean_over_the_whole_test_set(small):
    def hits(outputs, targets):
        return ((outputs > 0) == targets).float().mean()

    sets = [(x, (y > 0).float()) for x, y in (*REGRESSION["devices"], line(9, 300))]
    task = Task(REGRESSION["model"], sets[:3], sets[3], binary_cross_entropy_with_logits, hits)
    result, model = run(small(), task=task), nn.Linear(5, 1)
    model.load_state_dict(result.state_dict)
    assert result.metric == pytest.approx(hits(model(sets[3][0]), sets[3][1]).item())


def test_a_users_training_function_replaces_the_loop():
    calls = []

    def by_hand(model, loader, loss, epochs, round, number):
        calls.append((round, number, len(loader)))
        optimiser = torch.optim.RMSprop(model.parameters(), 0.05)
        for _ in range(epochs):
            for inputs, labels in loader:
                optimiser.zero_grad()
                loss(model(inputs), labels).backward()
                optimiser.step()

    config = load_config("demo", CLEAN | {"learning.momentum": 0.5, "screening.rule": "none"})
    result = run(config, task=Task(network, DEVICES, blobs(9), train=by_hand))
    wanted = plain_fedavg(torch.optim.RMSprop)
    assert (flat(result.state_dict) - wanted).norm() < 0.02 * wanted.norm()
    assert {*calls} == {(index, k, 1) for index in range(1, 5) for k in range(3)}
    assert "learning.momentum has no effect while Task.train has no" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("parts", "changes", "message"),
    [
        ({"test": (line(9)[0], line(9)[1].flatten())}, {}, "target size"),
        ({"test": (line(9)[0], line(9)[1] / 0)}, {}, "NaN or infinite targets"),
        ({"metric": lambda x, y: x - y}, {}, "one number"),
        ({"train": lambda model, loader: 1 / 0}, {}, "Task.train fails: division"),
        ({"train": lambda model, loader: nn.LSTM(5, 1)}, {}, "another model"),
        ({}, {"attack.kind": "label-flip"}, "labels are classes"),
        ({}, {"learning.device": "abacus"}, 'learning.device is "abacus"'),
    ],
)
def test_a_task_that_cannot_work_is_refused_with_its_cause(small, parts, changes, message):
    with pytest.raises(InputError, match=message):
        run(small(changes), task=Task(**(REGRESSION | {"loss": mse_loss} | parts)))


@pytest.mark.parametrize("changes", [{"momentum": 0.9}, {"optimizer": "adam"}])
def test_a_sign_flipper_alone_is_flagged_under_other_optimisers(small, changes):
    sizes = {"learning_rate": 0.003, "images_per_device": 800, "hidden_units": 8}
    result = run(small({"learning": changes | sizes, "attack.kind": "sign-flip"}))
    assert [[one.flagged for one in r.devices] for r in result.rounds] == [[True, False, False]] * 2
