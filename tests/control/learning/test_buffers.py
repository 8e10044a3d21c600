"""Models with unusual buffers, against federated averaging written in plain torch."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from airfl.control import Task, replay, run
from airfl.control.config.learning import Learning
from airfl.control.learning.state import ModelState
from airfl.control.learning.trainer import Trainer

INF, NAN = torch.inf, torch.nan
SETTINGS = Learning(batch_size=16, epochs=2, learning_rate=0.1)


def blobs(count, seed):
    labels = torch.arange(count) % 3
    noise = torch.randn(count, 4, generator=torch.Generator().manual_seed(seed))
    return 2 * torch.eye(4)[labels] + noise + seed / 4, labels


# Each device has one batch, so that the order of its examples does not matter.
DEVICES, TEST = [blobs(9, 0), blobs(12, 1), blobs(15, 2)], blobs(60, 1)


class Net(nn.Module):
    """A linear layer, after `use(self, x)`. Training first calls `learn(self, x)`."""

    def __init__(self, make=None, learn=None, use=None, persistent=True):
        super().__init__()
        self.out, self.other, self.learn, self.use = nn.Linear(4, 3), nn.Module(), learn, use
        if make:
            self.register_buffer("b", make(self), persistent=persistent)

    def forward(self, x):
        if self.training and self.learn and (new := self.learn(self, x)) is not None:
            self.register_buffer("b", new, "b" not in self._non_persistent_buffers_set)
        return self.out(self.use(self, x) if self.use else x)


def also_in_other(net, tensor, view=lambda tensor: tensor):
    net.other.register_buffer("b", view(tensor))
    return tensor


def follow(net, x):
    net.b.lerp_(x.mean(0).to(net.b.dtype), 0.5)


def blend(net, x):
    return (net.b + x.mean(0)) / 2 if getattr(net, "b", None) is not None else x.mean(0)


def centre(net, x):
    return x if getattr(net, "b", None) is None else x - net.b.float()


def flagged_start(net, x):
    ready, net.ready = hasattr(net, "ready"), True
    return (net.b + x.mean(0)) / 2 if ready else x.mean(0)


def lowest_of_some(net, x):
    """Entry 0 is finite on every device, 1 on only one of them, and the others on none."""
    seen = torch.tensor([True, len(x) == 9, False, False])
    return torch.where(seen, torch.fmin(net.b, x.min()), net.b)


def resized(net, x):
    net.b.resize_(4).copy_(x.mean(0))


def teacher(net):
    net.teacher = nn.Parameter(torch.zeros(3, 4), requires_grad=False)


def teach(net, x):
    net.teacher.data.lerp_(net.out.weight.data, 0.5)


def rotated(net):
    net.turn = nn.Parameter(torch.full((4,), 1 + 0.5j))


def masked_bias(net):
    net.bias = nn.Parameter(torch.tensor([0, 0, 0, -INF]))


def constant(tensor, use=None):
    return {"make": lambda net: tensor.clone(), "use": use}


MODELS = {
    "mask": constant(torch.tensor([0, 0, 0, -INF]), lambda n, x: (x + n.b).softmax(1)),
    "nan": constant(torch.tensor([1, NAN, 2, INF]), lambda n, x: x * n.b.nan_to_num(1, 1)),
    "bool": constant(torch.tensor([True, False, True, True]), lambda n, x: x * n.b),
    "indices": constant(torch.tensor([3, 1, 0, 2]), lambda n, x: x[:, n.b]),
    "huge integers": constant(torch.tensor([2**63 - 1, 2**53 + 1, -(2**63)])),
    "huge doubles": constant(torch.tensor([-1.7e308, 0.1], dtype=torch.float64)),
    "complex": constant(torch.tensor([1j, 1, 2, -1j]), lambda n, x: (x * n.b + 1).abs()),
    "sparse": constant(torch.eye(4).flip(0).to_sparse(), lambda n, x: (n.b @ x.T).T),
    "expanded": {"make": lambda n: torch.ones(1).expand(4), "use": centre},
    "empty": constant(torch.zeros(0, 3)),
    "none": {"make": lambda n: None},
    "half": {"make": lambda n: torch.zeros(4).half(), "learn": follow},
    "complex mean": {"make": lambda n: torch.zeros(4) * 1j, "learn": lambda n, x: blend(n, 1j * x)},
    "sparse sum": {
        "make": lambda n: torch.eye(4).to_sparse(),
        "learn": lambda n, x: n.b + x.mean(0).diag().to_sparse(),
    },
    "reassigned": {"make": lambda n: torch.zeros(4), "learn": blend, "use": centre},
    "with a graph": {"make": lambda n: torch.zeros(3), "learn": lambda n, x: blend(n, n.out(x))},
    "integer at first": {"make": lambda n: torch.zeros(4, dtype=int), "learn": blend},
    "scalar at first": {"make": lambda n: torch.tensor(1.0), "learn": blend, "use": centre},
    "none at first": {"make": lambda n: None, "learn": blend, "use": centre},
    "absent at first": {"learn": blend, "use": centre},
    "behind a flag": {"learn": flagged_start, "use": centre},
    "resized": {"make": lambda n: torch.zeros(0), "learn": resized},
    "infinite at first": {
        "make": lambda n: torch.tensor([INF, INF, -INF, NAN]),
        "learn": lowest_of_some,
    },
    "shared": {
        "make": lambda n: also_in_other(n, torch.zeros(4)),
        "learn": follow,
        "use": lambda n, x: x - n.other.b,
    },
    "shared at first": {
        "make": lambda n: also_in_other(n, torch.ones(4)),
        "learn": blend,
        "use": lambda n, x: x - n.b + n.other.b,
    },
    "expanded view": {
        "make": lambda n: also_in_other(n, torch.zeros(4), lambda b: b.expand(2, 4)),
        "learn": follow,
        "use": lambda n, x: x - n.other.b[1],
    },
    "last weights": {
        "make": lambda n: torch.zeros(3, 4),
        "learn": lambda n, x: n.out.weight.detach(),
    },
    "frozen average": {"make": teacher, "learn": teach},
    "complex weights": {"make": rotated, "use": lambda n, x: (x * n.turn + 1).abs()},
    "infinite weights": {"make": masked_bias, "use": lambda n, x: (x + n.bias).softmax(1)},
}


def trainer_of(model, devices=DEVICES):
    return Trainer(Task(lambda: model, devices, TEST), SETTINGS, 0)


def federate(trainer, rounds, state=None):
    state = state or trainer.initial()
    for index in range(rounds):
        local = [trainer.train(state, device, index) for device in range(len(trainer.sizes))]
        state = ModelState(
            np.average([each.weights for each in local], axis=0, weights=trainer.sizes),
            np.average([each.buffers for each in local], axis=0, weights=trainer.sizes),
        )
        assert np.isfinite(np.concatenate([state.weights, state.buffers])).all()
        trainer.accuracy(state)
    return state


def plain_average(model, rounds):
    """Return the state_dict of federated averaging, in which equal tensors stay as they are."""
    for _ in range(rounds):
        stored = []
        for inputs, labels in DEVICES:
            local = copy.deepcopy(model).train()
            optimiser = torch.optim.SGD(local.parameters(), SETTINGS.learning_rate)
            for _ in range(SETTINGS.epochs):
                optimiser.zero_grad()
                cross_entropy(local(inputs), labels).backward()
                optimiser.step()
            stored.append(copy.deepcopy(local.state_dict()))
        model = local
        for name, tensor in model.state_dict(keep_vars=True).items():
            parts = [one[name] for one in stored]
            if not all(torch.equal(part.to_dense(), parts[0].to_dense()) for part in parts):
                mean = parts[0] * (9 / 36) + parts[1] * (12 / 36) + parts[2] * (15 / 36)
                if isinstance(tensor, nn.Parameter):
                    tensor.data = mean
                elif name == "b" and tensor.grad_fn:
                    model.b = mean
                elif name == "b":  # What `other` shares with it follows.
                    tensor.copy_(mean)
    return model.state_dict()


@pytest.mark.parametrize("kind", MODELS)
def test_three_rounds_end_where_plain_torch_does(kind):
    torch.manual_seed(0)
    model = Net(**MODELS[kind])
    trainer = trainer_of(model)
    ours, theirs = trainer.state_dict(federate(trainer, 3)), plain_average(model, 3)
    assert not torch.allclose(theirs["out.weight"], model.out.weight, atol=0.01)
    assert ours.keys() == theirs.keys()
    for name, tensor in theirs.items():
        close = {"rtol": 0, "atol": 2e-3 if kind == "half" else 1e-5, "equal_nan": True}
        assert ours[name].layout == tensor.layout
        torch.testing.assert_close(ours[name].to_dense(), tensor.to_dense(), **close)


@pytest.mark.parametrize("kind", MODELS)
def test_a_used_trainer_gives_what_a_new_one_does(kind):
    model = Net(**MODELS[kind])
    used = trainer_of(model)
    for state in (federate(used, 2), used.initial()):
        assert used.train(state, 1, 5).sha256() == trainer_of(model).train(state, 1, 5).sha256()


def cached(net, x):
    if len(x) > getattr(net, "length", 0):
        net.length, net.b = len(x), torch.zeros(len(x), 1)
    return x + net.b[: len(x)]


GROWING = {
    "cache": {"make": lambda n: torch.zeros(1, 1), "use": cached},
    "history": {"make": lambda n: torch.zeros(0, 4), "learn": lambda n, x: torch.cat([n.b, x])},
    "last batch": {"make": lambda n: None, "learn": lambda n, x: x},
    "log of zero": {"make": lambda n: torch.zeros(4), "learn": lambda n, x: (0 * x[0]).log()},
}


@pytest.mark.parametrize("persistent", [True, False])
@pytest.mark.parametrize("kind", GROWING)
def test_what_cannot_be_averaged_does_no_harm_and_is_named_once(kind, persistent, caplog):
    model, bare = Net(**GROWING[kind], persistent=persistent), Net()
    bare.out = model.out
    expected = federate(trainer_of(bare), 2).weights
    np.testing.assert_allclose(federate(trainer_of(model), 2).weights, expected, atol=1e-6)
    assert ["buffer b " in message for message in caplog.messages] == [True] * persistent


def test_a_cache_that_training_drops_is_made_again_from_the_new_weights():
    class Folded(nn.Linear):
        def forward(self, x):
            if self.training:
                self.register_buffer("folded", None)
                return super().forward(x)
            if getattr(self, "folded", None) is None:
                self.register_buffer("folded", self.weight.T.clone())
            return x @ self.folded + self.bias

    torch.manual_seed(0)
    trainer, bare = trainer_of(Folded(4, 3)), trainer_of(nn.Linear(4, 3))
    state = federate(trainer, 9)
    expected = bare.accuracy(ModelState(state.weights, []))
    assert trainer.accuracy(state) == expected > trainer.accuracy(trainer.initial()) + 0.2


def test_a_buffer_that_spoils_the_scores_shows_as_divergence():
    def use(net, x):
        return x if net.training else x - net.b

    trainer = trainer_of(Net(lambda n: torch.zeros(4), lambda n, x: x[0] * NAN, use))
    state = trainer.train(trainer.initial(), 0, 0)
    assert np.isfinite(state.weights).all()
    assert np.isnan(state.buffers).all()


def test_a_buffer_that_is_a_weight_does_not_overrule_the_weights():
    trainer = trainer_of(Net(lambda net: net.out.bias))
    state = ModelState(np.arange(15), trainer.initial().buffers)
    assert trainer.state_dict(state)["out.bias"].tolist() == [12, 13, 14]


def test_a_changing_integer_leaves_a_huge_one_beside_it_exact():
    trainer = trainer_of(
        Net(lambda n: torch.tensor([0, 2**63 - 1]), lambda n, x: n.b + torch.tensor([1, 0]))
    )
    assert trainer.state_dict(federate(trainer, 2))["b"].tolist() == [4, 2**63 - 1]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "make",
    [
        lambda: torch.full((99, 99), -INF).triu(1),
        lambda: torch.ones(1).expand(99, 99),
        lambda: torch.eye(99).to_sparse_csr(),
        lambda: torch.quantize_per_tensor(torch.ones(4), 0.5, 0, torch.qint8),
    ],
)
def test_large_masks_and_graphs_stay_whole_without_being_sent(make, caplog):
    trainer = trainer_of(Net(lambda net: make()))
    state = federate(trainer, 1)
    assert (len(state.buffers), caplog.messages) == (0, [])
    torch.testing.assert_close(trainer.state_dict(state)["b"], make())


def test_first_values_come_from_a_real_batch_of_training_data():
    def standardise(net, x):
        if net.b is None:
            net.b = x.std(0)
        return x / net.b

    trainer = trainer_of(Net(lambda net: None, use=standardise))
    np.testing.assert_allclose(federate(trainer, 1).buffers, DEVICES[0][0].std(0), rtol=1e-6)


def test_parts_that_exist_only_after_training_mode_are_trained():
    def lazy(net):
        net.extra, net.unused = nn.LazyLinear(4), nn.LazyBatchNorm1d()

    trainer = trainer_of(Net(lazy, use=lambda n, x: n.extra(x) if n.training else x))
    assert np.all(federate(trainer, 1).weights[15:] != trainer.initial().weights[15:])
    assert len(trainer.initial().weights) == 15 + 20
    trainer = trainer_of(Net(learn=lambda n, x: x.mean(0), use=lambda n, x: x - n.b))
    expected = torch.cat([inputs for inputs, _ in DEVICES]).mean(0)
    np.testing.assert_allclose(federate(trainer, 1).buffers, expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("wrap", [lambda model: model, torch.jit.script])
def test_the_vector_that_stored_runs_hold_is_every_buffer_in_torchs_order(wrap):
    model = nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 3))
    model.register_buffer("table", torch.arange(5000.0), persistent=False)
    model[1].register_buffer("flags", torch.tensor([True, False]))
    model[1].register_buffer("again", model.table)
    trainer = trainer_of(wrap(model))
    assert trainer.initial().buffers.tolist() == [*range(5000), *[0] * 4, *[1] * 4, 0, 1, 0]
    assert federate(trainer, 1).buffers[-3:].tolist() == [2, 1, 0]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("wrap", [torch.jit.script, lambda net: torch.jit.trace(net, TEST[0])])
def test_a_torchscript_model_trains_as_its_source_does(wrap):
    model = nn.Linear(4, 3)
    expected = federate(trainer_of(model), 1).weights
    np.testing.assert_allclose(federate(trainer_of(wrap(model)), 1).weights, expected, atol=1e-6)


def test_a_stored_state_without_its_frozen_parameters_goes_on_without_them():
    trainer = trainer_of(Net(**MODELS["frozen average"]))
    stored = ModelState(trainer.initial().weights, [])
    assert federate(trainer, 1, stored).buffers.shape == (0,)


def test_a_run_with_such_buffers_resumes_and_replays(small, tmp_path):
    def model():
        parts = (MODELS["infinite at first"], GROWING["cache"], MODELS["behind a flag"])
        nets = [Net(**part) for part in parts]
        nets[0].out = nets[1].out = nn.Identity()
        return nn.Sequential(*nets)

    task = Task(model, [blobs(99, 1)] * 3, TEST)
    whole = run(small({"rounds": 3, "learning.learning_rate": 0.3}), task=task)
    run(small({"rounds": 1, "learning.learning_rate": 0.3}), tmp_path, task=task)
    config = small({"rounds": 3, "learning.learning_rate": 0.3})
    resumed = run(config, tmp_path, task=task, resume=True)
    assert resumed.rounds[-1].model_sha256 == whole.rounds[-1].model_sha256
    assert replay(tmp_path, task=task).accuracy == whole.accuracy > 0.7
