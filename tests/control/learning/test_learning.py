import copy
import dataclasses
import random
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader, Dataset, TensorDataset

from airfl.control.config.learning import Learning
from airfl.control.errors import InputError
from airfl.control.learning import Task
from airfl.control.learning.task import image_task
from airfl.control.learning.trainer import ModelState, Trainer


@pytest.fixture(scope="module")
def paper_task():
    return image_task(Learning(), devices=3, seed=0)


def blobs(count, seed=0):
    labels = torch.arange(count) % 3
    noise = torch.randn(count, 4, generator=torch.Generator().manual_seed(seed))
    return 4 * torch.eye(4)[labels] + noise, labels


def linear():
    return nn.Linear(4, 3)


class Awkward(nn.Module):
    """Batch norm, dropout, and frozen, tied and unused parameters."""

    def __init__(self):
        super().__init__()
        self.frozen = nn.Linear(4, 4).requires_grad_(False)
        self.norm = nn.BatchNorm1d(4)
        self.first, self.second, self.unused = nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(2, 2)
        self.second.weight = self.first.weight
        self.head = nn.Sequential(nn.Dropout(0.2), nn.Linear(4, 3))

    def forward(self, x):
        return self.head(self.second(self.first(self.norm(x + self.frozen(x)))))


class Jittered(Dataset):
    def __len__(self):
        return 40

    def __getitem__(self, index):
        jitter = random.random() + np.random.rand() + torch.rand(1).item()  # noqa: NPY002
        return np.eye(4)[index % 3] + 0.1 * jitter, index % 3


def federate(trainer, rounds):
    state = trainer.initial()
    for index in range(rounds):
        local = [trainer.train(state, device, index) for device in range(len(trainer.sizes))]
        state = ModelState(
            np.average([each.weights for each in local], axis=0, weights=trainer.sizes),
            np.average([each.buffers for each in local], axis=0, weights=trainer.sizes),
        )
    return state


def test_settings_load_without_torch():
    code = "import sys, airfl.control.config.learning; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_papers_task_reaches_0_78_in_20_rounds(paper_task):
    trainer = Trainer(paper_task, Learning(), seed=0)
    assert trainer.sizes == (2000, 2000, 2000)
    assert trainer.initial().weights.shape == (784 * 20 + 20 + 20 * 10 + 10,)
    assert trainer.accuracy(trainer.initial()) < 0.25
    assert trainer.accuracy(federate(trainer, 20)) > 0.78


@pytest.mark.parametrize("flip", [False, True])
def test_written_gradient_matches_autograd(flip):
    settings = Learning(images_per_device=[100, 33], epochs=2, learning_rate=0.05)
    task = image_task(settings, 2, seed=0)
    fast = Trainer(task, settings, 0)
    general = Trainer(dataclasses.replace(task, loss=nn.CrossEntropyLoss()), settings, 0)
    for device in range(2):
        ours, autograd = (t.train(t.initial(), device, 0, flip).weights for t in (fast, general))
        assert abs(autograd - fast.initial().weights).max() > 1e-3
        np.testing.assert_allclose(ours, autograd, atol=1e-6)


@pytest.mark.parametrize("flip", [False, True])
def test_training_matches_torchs_own_sgd(flip):
    inputs, labels = blobs(30)
    model = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Tanh(), nn.Linear(5, 3))
    before = copy.deepcopy(model.state_dict())
    settings = Learning(batch_size=30, epochs=3, learning_rate=0.1)
    trainer = Trainer(Task(lambda: model, [(inputs, labels)], blobs(9)), settings, 0)
    state = trainer.train(trainer.initial(), 0, 0, flip_labels=flip)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    optimiser = torch.optim.SGD(model.parameters(), lr=0.1)
    for _ in range(3):
        optimiser.zero_grad()
        cross_entropy(model(inputs), 2 - labels if flip else labels).backward()
        optimiser.step()
    torch.testing.assert_close(trainer.state_dict(state), model.state_dict())
    expected = parameters_to_vector(model.parameters()).detach()
    np.testing.assert_allclose(state.weights, expected, atol=1e-6)


def test_builtin_result_does_not_depend_on_threads_and_leaves_them_alone(paper_task):
    original, digests = torch.get_num_threads(), set()
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            trainer = Trainer(paper_task, Learning(batch_size=1000), 0)
            digests.add(trainer.train(trainer.initial(), 0, 0).sha256())
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(original)
    assert len(digests) == 1


def test_training_depends_on_its_arguments_and_the_seed_alone():
    task = Task(Awkward, [Jittered()] * 2, Jittered())
    used, fresh, reseeded = (Trainer(task, Learning(), seed) for seed in (0, 0, 1))
    start = used.initial()
    others = [used.train(start, 0, 3), used.train(start, 1, 4), reseeded.train(start, 1, 3)]
    used.accuracy(others[0])
    result = used.train(start, 1, 3)
    Jittered()[0]
    with torch.no_grad():
        assert fresh.train(fresh.initial(), 1, 3).sha256() == result.sha256()
    assert len({state.sha256() for state in (start, result, reseeded.initial(), *others)}) == 6


def test_callers_random_state_is_left_as_found():
    def states():
        numpy_state = np.random.get_state()  # noqa: NPY002
        return torch.get_rng_state().tolist(), random.getstate(), numpy_state[1].tolist()

    before = states()
    trainer = Trainer(Task(Awkward, [Jittered()], Jittered()), Learning(), 0)
    trainer.accuracy(trainer.train(trainer.initial(), 0, 0))
    assert states() == before


def test_awkward_model_learns_with_a_last_batch_of_one_and_loads_back():
    inputs, labels = blobs(90, seed=2)
    task = Task(Awkward, [blobs(33), TensorDataset(*blobs(65, seed=1))], (inputs, labels))
    trainer = Trainer(task, Learning(learning_rate=0.1), 0)
    start, state = trainer.initial(), federate(trainer, 10)
    assert (len(state.weights), len(state.buffers)) == (8 + 20 + 4 + 6 + 15, 4 + 4 + 1)
    first, last = trainer.state_dict(start), trainer.state_dict(state)
    unchanged = {name.split(".")[0] for name in first if torch.equal(first[name], last[name])}
    assert unchanged == {"frozen", "unused"}
    # Ten rounds of 2 and 4 batches, weighted 33 to 65, and rounded in each round.
    assert last["norm.num_batches_tracked"] == 30
    model = Awkward().eval()
    model.load_state_dict(last)
    correct = int((model(inputs).argmax(1) == labels).sum())
    assert trainer.accuracy(state) == correct / 90 > 0.9


def test_noisy_buffers_are_rounded_and_variances_stay_valid():
    trainer = Trainer(Task(Awkward, [blobs(8)], blobs(8)), Learning(), 0)
    noisy = ModelState(trainer.initial().weights, [0] * 4 + [-0.1, 1, 1, 1, 6.9])
    loaded = trainer.state_dict(noisy)
    assert (loaded["norm.running_var"][0], loaded["norm.num_batches_tracked"]) == (0, 7)
    assert noisy.sha256() != trainer.initial().sha256()


def test_other_forms_of_the_same_data_give_the_same_model():
    inputs, labels = blobs(20)
    forms = [
        (inputs, labels),
        [inputs.double().numpy(), labels.numpy().astype(np.uint8)],
        (inputs, labels.float()[:, None]),
        TensorDataset(inputs, labels),
        list(zip(inputs, labels.tolist(), strict=True)),
    ]
    trainers = [Trainer(Task(lambda: nn.LazyLinear(3), [x], x), Learning(), 0) for x in forms]
    assert len({federate(trainer, 1).sha256() for trainer in trainers}) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": linear()}, "lambda: model"),
        ({"model": lambda: None}, "not a torch.nn.Module"),
        ({"model": nn.Linear}, r"Task.model\(\) fails"),
        ({"model": lambda: nn.Linear(5, 3)}, "fails on a batch"),
        ({"model": lambda: nn.Linear(4, 1)}, r"shape \(batch, classes\)"),
        ({"model": lambda: nn.Linear(4, 2)}, "label 2"),
        ({"model": lambda: linear().requires_grad_(False)}, "no trainable"),
        ({"model": Awkward, "devices": [blobs(1)]}, r"batch of 1 from Task.devices\[0\]"),
        ({"loss": nn.CrossEntropyLoss}, "Task.loss"),
        ({"loss": nn.CrossEntropyLoss(reduction="none")}, "Training fails"),
        ({"loss": lambda *_: torch.ones((), requires_grad=True)}, "no gradient to any parameter"),
        ({"model": lambda: nn.LayerNorm(4).apply(lambda m: m.bias.data.div_(0))}, "with NaN"),
        ({"devices": []}, "one data set for each device"),
        ({"devices": blobs(8)}, r"Task.devices\[0\]"),
        ({"devices": [blobs(8), blobs(0)]}, r"Task.devices\[1\] is empty"),
        ({"devices": [(blobs(8)[0], blobs(7)[1])]}, "one label for each input"),
        ({"devices": [(blobs(8)[0] / 0, blobs(8)[1])]}, "NaN or infinite"),
        ({"devices": [(blobs(8)[0], torch.eye(8))]}, "one whole number"),
        ({"devices": [[(torch.ones(4), "cat")] * 3]}, "one whole number"),
        ({"devices": [[(torch.ones(4), 3)] * 3]}, "label 3"),
        ({"test": DataLoader(Jittered())}, r"Task.test is a DataLoader.*\.dataset"),
    ],
)
def test_bad_task_is_refused_before_training(change, message):
    parts = {"model": linear, "devices": [blobs(8)], "test": blobs(8)} | change
    with pytest.raises(InputError, match=message):
        Trainer(Task(**parts), Learning(), 0)


def test_state_of_another_model_is_refused():
    trainer = Trainer(Task(linear, [blobs(8)], blobs(8)), Learning(), 0)
    with pytest.raises(InputError, match="another model"):
        trainer.accuracy(ModelState(np.zeros(16), np.zeros(0)))
