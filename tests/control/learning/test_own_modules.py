"""Each use of a user's module and training stands alone, and ordinary PyTorch works."""

import copy
import itertools
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss, one_hot
from torch.nn.utils.rnn import pad_sequence
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

from airfl.control import InputError, Task, load_config, replay, run
from airfl.control.config.learning import Learning
from airfl.control.learning.trainer import Trainer

SETTINGS = Learning(learning_rate=0.2, batch_size=8)
CLEAR = {"ris.elements": 0, "scene.blockage_db": 0, "learning.learning_rate": 0.2, "rounds": 3}
STEPS = 0


def points(seed, count=48):
    inputs = torch.randn(count, 3, generator=torch.Generator().manual_seed(seed))
    return inputs, (inputs[:, 0] > inputs[:, 1]).long()


def net(outputs=2):
    return nn.Sequential(nn.Linear(3, 6), nn.Tanh(), nn.Linear(6, outputs))


def task(model=net, data=points, devices=3, **more):
    return Task(model, [data(k) for k in range(devices)], data(99), **more)


def sgd(model, loader, rate=0.2, loss=cross_entropy):
    stepper = torch.optim.SGD(model.parameters(), rate)
    for inputs, targets in loader:
        stepper.zero_grad()
        loss(model(inputs), targets).backward()
        stepper.step()


def trained(given, device=0):
    trainer = Trainer(given, SETTINGS, 0)
    return trainer.train(trainer.initial(), device, 1).weights


def federated(given, folder=None, **changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return run(load_config("demo", CLEAR | changes), folder, task=given)


def said(result):
    return " ".join(warning for one in result.rounds for warning in one.warnings)


def half_frozen():
    model = net()
    model[0].requires_grad_(False)
    model.notes = {"visits": []}
    return model


SPOILERS = {
    "thaw": lambda model: model.requires_grad_(True),
    "freeze": lambda model: model[2].bias.requires_grad_(False),
    "frozen value": lambda model: model[0].weight.data.mul_(2),
    "frozen memory": lambda model: setattr(model[0].bias, "data", model[0].bias + 1),
    "module hook": lambda model: model[0].register_forward_hook(lambda m, x, y: 2 * y),
    "gradient hook": lambda model: model[2].weight.register_hook(lambda gradient: 2 * gradient),
    "layer": lambda model: model.append(nn.Softsign()),
    "parameter": lambda model: setattr(model[2], "bias", nn.Parameter(model[2].bias + 1)),
    "class": lambda model: setattr(model[1], "__class__", nn.Sigmoid),
    "mode": lambda model: model.eval(),
    "attribute": lambda model: model.notes["visits"].append(1),
    "precision": lambda model: model.double(),
}


@pytest.mark.parametrize("spoil", SPOILERS.values(), ids=SPOILERS)
def test_what_one_device_does_to_the_module_reaches_no_other(spoil):
    def train(model, loader, number):
        assert model.training
        sgd(model, loader, rate=0.2 / (1 + len(model.notes["visits"])))
        if number == 0:
            spoil(model)

    trainer = Trainer(task(half_frozen, train=train), SETTINGS, 0)
    start = trainer.initial()
    alone, scores = trainer.train(start, 1, 1), trainer.scores(start)
    trainer.train(start, 0, 1)
    assert trainer.scores(start) == scores
    trainer.train(start, 0, 1)
    assert trainer.train(start, 1, 1).sha256() == alone.sha256()


class Merging(nn.Linear):
    """A frozen layer with an adapter, which is added into it outside training."""

    def __init__(self, merges=True):
        super().__init__(3, 2)
        self.requires_grad_(False)
        self.adapter, self.merges, self.merged = nn.Parameter(torch.ones(2, 3)), merges, False

    def train(self, mode=True):
        super().train(mode)
        if self.merges and mode == self.merged:
            self.weight.data.add_(self.adapter.data, alpha=-1 if mode else 1)
            self.merged = not mode

    def forward(self, inputs):
        return super().forward(inputs) + (0 if self.merged else inputs @ self.adapter.T)


def test_an_adapter_that_merges_itself_is_trained_scored_and_saved_as_one_that_does_not():
    def train(model, loader):
        sgd(model, loader)
        model.eval()

    merging, apart = (
        federated(task(lambda x=x: Merging(x), metric=cross_entropy, train=train))
        for x in (True, False)
    )
    assert (merging.metric, said(merging)) == (pytest.approx(apart.metric, rel=1e-4), "")
    for name, values in apart.state_dict.items():
        assert torch.allclose(merging.state_dict[name], values, atol=1e-4)


def test_the_copy_of_a_model_keeps_its_parameters_attributes_and_hooks_and_its_closures():
    class Tangled(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(3, 2)
            self.layer.weight.gain = 2.0
            self.layer.bias.register_hook(torch.zeros_like)
            self.call = lambda inputs: self.layer(inputs) * self.layer.weight.gain

        def forward(self, inputs):
            return self.call(inputs)

    original = Tangled()
    before = nn.utils.parameters_to_vector(original.parameters()).detach().numpy()
    assert (trained(task(lambda: original)) != before).tolist() == [True] * 6 + [False] * 2
    assert original.layer.weight.grad is None


def in_closure():
    calls = defaultdict(int)

    def train(model, loader, number):
        calls[number] += 1
        sgd(model, loader, 0.2 / calls[number])

    return train


def in_optimisers():
    kept = {}

    def train(model, loader, number):
        stepper = kept.setdefault(number, torch.optim.Adam(model.parameters(), 0.02))
        for inputs, labels in loader:
            stepper.zero_grad()
            cross_entropy(model(inputs), labels).backward()
            stepper.step()

    return train


def in_global():
    def train(model, loader):
        global STEPS
        STEPS += 1
        sgd(model, loader, 0.4 / STEPS)

    globals()["STEPS"] = 0
    return train


class InObject:
    def __init__(self):
        self.rng, self.noise, self.sum = np.random.default_rng(0), torch.Generator(), np.ones(1)

    def __call__(self, model, loader):
        self.sum += self.rng.random() + torch.rand(1, generator=self.noise).item()
        sgd(model, loader, 0.4 / self.sum[0])


@pytest.mark.parametrize("make", [in_closure, in_optimisers, in_global, InObject])
def test_the_twin_has_its_own_version_of_what_training_keeps(make):
    finely = {"payload__bits": 14, "scene__snr_db": 60}
    alone, beside = (
        federated(task(train=make(), metric=cross_entropy), learning__compare_ideal=x, **finely)
        for x in (False, True)
    )
    assert beside.rounds[-1].model_sha256 == alone.rounds[-1].model_sha256
    assert beside.rounds[-1].ideal_metric == pytest.approx(beside.metric, rel=5e-3)


def test_the_twin_sees_what_the_program_changes_between_rounds():
    rate = [0.2]
    trainer = Trainer(task(train=lambda model, loader: sgd(model, loader, rate[0])), SETTINGS, 0)
    for index, rate[0] in enumerate((0.2, 0.01)):
        own = trainer.train(trainer.initial(), 0, index)
        with trainer.apart("twin"):
            assert trainer.train(trainer.initial(), 0, index).sha256() == own.sha256()


def returning(form):
    def train(model, loader):
        local = copy.deepcopy(model)
        sgd(local, loader)
        return form(local)

    return train


@pytest.mark.parametrize(
    "form",
    [
        lambda model: model,
        lambda model: model.state_dict(),
        lambda model: (model.state_dict(), 0.7),
        lambda model: nn.utils.parameters_to_vector(model.parameters()),
        lambda model: ([x.numpy() for x in model.state_dict().values()], 48, {"loss": 0.7}),
    ],
)
def test_returned_weights_are_used(form):
    assert np.array_equal(trained(task(train=returning(form))), trained(task()))


def thawing(model, loader):
    sgd(model.requires_grad_(True), loader)


def growing(model, loader):
    sgd(model.append(nn.PReLU()), loader)


def with_other_weights(model, loader):
    sgd(model, loader)
    return {name: 0 * values for name, values in model.state_dict().items()}


def counting(model, loader, calls=itertools.count(1)):  # noqa: B008
    sgd(model, loader, 1 / next(calls))


@pytest.mark.parametrize(
    ("train", "words"),
    [
        (thawing, "changed 0.weight, which is frozen"),
        (growing, "added the parameter 3.weight"),
        (lambda model, loader: {"loss": torch.ones(1)}, "as they were"),
        (with_other_weights, "other weights, which are not used"),
        (counting, "Task.train keeps an iterator (count)"),
    ],
)
def test_what_is_left_out_is_said_once(train, words):
    assert said(federated(task(half_frozen, train=train))).count(words) == 1


@pytest.mark.parametrize(
    ("parts", "changes", "words"),
    [
        ({"train": lambda model, loader: model.pop(2)}, {}, "removed the parameter 2.weight"),
        ({"train": returning(lambda _: {"0.bias": torch.ones(9)})}, {}, "do not fit the model"),
        ({"collate": lambda items: [1, 2, 3]}, {}, "Task.collate's batch must be a pair"),
        ({"collate": 7}, {}, "Task.collate must be a function"),
        (
            {
                "model": lambda: nn.EmbeddingBag(2, 2, sparse=True),
                "data": lambda seed: (points(seed)[1][:, None], points(seed)[1]),
            },
            {"learning__optimizer": "adam"},
            "sparse gradients, which do not go with this learning.optimizer",
        ),
    ],
)
def test_a_refusal_names_its_cause(parts, changes, words):
    with pytest.raises(InputError, match=words) as refusal:
        federated(task(**parts), **changes)
    assert refusal.value.exit_status == 2


def test_own_training_gets_a_real_loader_that_can_be_rebuilt():
    def train(model, loader):
        assert isinstance(loader, DataLoader)
        assert (len(loader), len(loader.dataset), loader.batch_size) == (6, 48, 8)
        (whole,) = DataLoader(loader.dataset, 48, collate_fn=loader.collate_fn)
        assert torch.equal(whole[1], 1 - points(0)[1])
        sgd(model, loader)

    trainer = Trainer(task(train=train), SETTINGS, 0)
    built_in = Trainer(task(), SETTINGS, 0)
    own, usual = (x.train(x.initial(), 0, 1, flip_labels=True) for x in (trainer, built_in))
    assert own.sha256() == usual.sha256()


def test_soft_labels_that_are_one_hot_train_and_score_as_class_numbers():
    def soft(seed):
        return points(seed)[0], one_hot(points(seed)[1]).float()

    assert trained(task(data=soft)) == pytest.approx(trained(task()), abs=1e-5)
    assert federated(task(data=soft)).accuracy > 0.8


class Tagger(nn.Embedding):
    def forward(self, words, mask=None):
        return super().forward(words)


def sentences(seed):
    rng = np.random.default_rng(seed)
    drawn = (torch.from_numpy(rng.integers(1, 5, rng.integers(2, 7))) for _ in range(48))
    return [{"words": words, "tags": words % 3} for words in drawn]


def padded(items):
    words = pad_sequence([one["words"] for one in items], batch_first=True)
    tags = pad_sequence([one["tags"] for one in items], batch_first=True, padding_value=-100)
    return {"words": words, "mask": words > 0, "labels": tags}


def on_dicts(model, loader, optimizer):
    for batch in loader:
        optimizer.zero_grad()
        cross_entropy(model(batch["words"]).mT, batch["labels"]).backward()
        optimizer.step()


@pytest.mark.parametrize("train", [None, on_dicts])
def test_ragged_dict_items_with_a_label_for_each_word_are_scored_without_the_padding(train):
    given = task(lambda: Tagger(5, 3), sentences, collate=padded, train=train)
    assert federated(given, learning__learning_rate=4.0).accuracy == 1


class TwoInputs(nn.Sequential):
    def forward(self, inputs, gain):
        return {"logits": super().forward(inputs * gain)}


@pytest.mark.parametrize(
    "item",
    [
        lambda x, y: ((x, torch.ones(1)), y),
        lambda x, y: ({"gain": torch.ones(1), "inputs": x}, y),
        lambda x, y: {"gain": torch.ones(1), "label": y, "inputs": x},
        lambda x, y: {"image": x, "weight": torch.ones(1), "label": y},
    ],
)
def test_several_inputs_reach_the_model_as_it_takes_them(item):
    given = task(lambda: TwoInputs(*net()), lambda seed: list(map(item, *points(seed))))
    assert trained(given) == pytest.approx(trained(task()))


def test_built_in_training_is_not_tried_on_a_model_that_only_its_own_can_train():
    class Auxiliary(nn.Sequential):
        def forward(self, inputs):
            scores = super().forward(inputs)
            return (scores, 2 * scores) if self.training else scores

    def train(model, loader):
        sgd(model, loader, loss=lambda heads, labels: cross_entropy(heads[0], labels))

    given = task(lambda: Auxiliary(*net()), train=train, trusted=points(7))
    with pytest.raises(InputError, match="several outputs in training"):
        federated(replace(given, train=None))
    assert federated(given, screening__rule="recommended").accuracy > 0.8


@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_a_reentrant_checkpoint_gives_the_same_gradient():
    class Checkpointed(nn.Sequential):
        def forward(self, inputs):
            return checkpoint(self[2], self[1](self[0](inputs)), use_reentrant=True)

    def values(seed):
        return points(seed)[0], points(seed)[0][:, :1]

    models = lambda: net(1), lambda: Checkpointed(*net(1))
    one, other = (Trainer(task(model, values, loss=mse_loss), SETTINGS, 0) for model in models)
    assert one.gradient_norm(one.initial()) == pytest.approx(other.gradient_norm(other.initial()))


@pytest.mark.parametrize("rate", [1e-4, 0.3])
@pytest.mark.parametrize("antennas", [2, 6])
def test_screening_takes_its_scale_from_the_updates_of_own_training(tmp_path, rate, antennas):
    given = task(devices=5, train=lambda model, loader: sgd(model, loader, rate))
    scene = {"scene__devices": 5, "scene__rx_antennas": antennas, "audit__every": 1, "rounds": 2}
    result = federated(given, tmp_path, attack__kind="scale", **scene)
    assert [[x.flagged for x in one.devices] for one in result.rounds] == [[True] + [False] * 4] * 2
    assert replay(tmp_path, task=given).rounds == result.rounds
    other = federated(given, attack__kind="scale", learning__learning_rate=1e-6, **scene)
    assert other.rounds == result.rounds


def test_a_flat_loss_does_not_hide_an_attacker():
    given = task(loss=lambda scores, labels: 1e-3 * cross_entropy(scores, labels))
    (first,) = federated(given, attack__kind="scale", rounds=1).rounds
    assert [one.flagged for one in first.devices] == [True, False, False]


def test_screening_says_when_the_updates_are_too_short_for_it():
    faint = task(lambda: nn.Linear(3, 2, bias=False))
    assert "blind" not in said(federated(faint))
    faint = replace(faint, devices=[(1e-3 * x, y) for x, y in faint.devices])
    assert said(federated(faint)).count("nearly blind") == 1


def test_a_peft_adapter_trains_over_the_air(monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    peft = pytest.importorskip("peft")

    def model():
        return peft.get_peft_model(net(), peft.LoraConfig(r=2, target_modules=["0", "2"]))

    result = federated(task(model), learning__learning_rate=0.1, rounds=4)
    assert result.accuracy > 0.8
    assert result.rounds[0].payload_symbols == (2 * (3 + 6) + 2 * (6 + 2)) // 2
    assert not model().load_state_dict(result.state_dict).missing_keys
