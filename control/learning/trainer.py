"""Local training and evaluation, as pure functions of a model's state."""

import copy
import logging
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

from ..config.learning import Learning
from ..errors import InputError
from ..messages.findings import Code, Finding
from .buffers import Buffers
from .building import blamed, build, frozen_sum, layers
from .examples import Examples, View
from .feeding import Feed, no_broadcasting
from .loading import batched, loader_of
from .mlp import Mlp
from .optimisers import PlainSgd, Stepping, torch_optimiser
from .own_training import TrainingState, parameters_of, take_answer
from .placing import checked_device, placed
from .rehearsal import built_in_steps, stand_in_steps
from .seeding import Stream, generator, seeded_globals
from .state import ModelState, Scores
from .task import Task, examples_of, needs_classes
from .weights import Weights

_TEST_BATCH = 256
_PAIRS = 12  # Batch norm needs two examples at a time.
_log = logging.getLogger(__name__)


class Trainer:
    """Trains and scores states of a task's model. Use it from one thread at a time.

    Attributes:
        examples: Each device's, and last the test set.
        sizes: The number of examples that each device holds.
        classes: How many there are; 0 if the task does not classify.
        outline: What two computers' models must share, beside the state, to be the same model.
    """

    def __init__(self, task: Task, settings: Learning, seed: int) -> None:
        self.task, self._settings, self._seed = task, settings, seed
        self._told: set[Code] = set()
        self._unread: list[Finding] = []
        examples = examples_of(task, needs_classes(task))
        with seeded_globals(generator(seed, Stream.INITIAL)):
            self._model = build(task)
            frozen = frozen_sum(self._model)
            self._feed = feed = Feed(self._model, task, examples, settings.batch_size, seed)
            if feed.classes and not needs_classes(task):
                examples = examples_of(task)
            *self._devices, self._test = examples
            self._model.train()  # It rests in this mode, in which no layer has folded its weights.
            self._weights = weights = Weights(self._model)
            steps = built_in_steps if task.train is None else stand_in_steps
            rehearsal = steps(feed, weights.parameters, self._devices, settings)
            self._buffers = Buffers(self._model, rehearsal)
        feed.device = checked_device(settings.device)
        self.examples, self.sizes = tuple(examples), tuple(one.size for one in self._devices)
        self.classes = feed.classes.count if feed.classes else 0
        self._initial = ModelState(weights.initial, self._buffers.initial)
        self._kept = None
        if task.train is not None:
            self._write(self._initial)
            self._kept = TrainingState(task, self._model)
        self.outline = {
            "the number of weights": f"{self._initial.weights.size:,}",
            "the number of buffer values": f"{self._initial.buffers.size:,}",
            "the model": layers(self._model),
            "a checksum of the frozen parameters": f"{frozen:.3g}",
        }

    def initial(self) -> ModelState:
        """Return the state that every device starts from."""
        return ModelState(self._initial.weights.copy(), self._initial.buffers.copy())

    def trusted(self) -> Examples | None:
        """Return the examples that the base station trusts, if it has any."""
        if self.task.trusted is None:
            return None
        return Examples(self.task.trusted, "Task.trusted", bool(self.classes), self.task.collate)

    def train(
        self,
        state: ModelState,
        device: int,
        round_index: int,
        flip_labels: bool = False,
        examples: Examples | None = None,
        rate: float | None = None,
    ) -> ModelState:
        """Return `state` after one device's local training, with y -> classes - 1 - y if flipped.

        The result holds infinity or NaN only if the training diverged. `examples` stand in
        for the device's own, and `rate` for the settings' learning rate.
        """
        rng = generator(self._seed, Stream.TRAIN, device, round_index)
        own, rate = examples or self._devices[device], rate or self._settings.learning_rate

        def draw() -> list[Tensor]:
            return batched(torch.from_numpy(rng.permutation(own.size)), self._settings.batch_size)

        with self._loaded(state, rng):
            if self.task.train is None:
                self._fit(lambda: self._feed.batches(own, draw(), flip_labels), rate, own.name)
            else:
                prepare = partial(self._feed.prepared, own, flip_labels)
                loader = loader_of(own, self._settings.batch_size, draw, prepare)
                self._fit_own(self.task.train, loader, rate, round=round_index, number=device)
        weights, buffers = self._weights.read(), self._buffers.read(state.buffers)
        self._tell(*(Code.PARAMETER_ADDED(name=name) for name in self._weights.added()))
        self._tell(*(Code.FROZEN_CHANGED(name=name) for name in self._buffers.frozen_but_changed()))
        if not np.isfinite(buffers).all() and np.isfinite(weights).all() and self._works_on(own):
            buffers = self._buffers.made_finite(buffers, state.buffers)
        return ModelState(weights, buffers)

    @contextmanager
    def apart(self, name: str) -> Iterator[None]:
        """Within this, a task's own `train` keeps a state of that name, and not the devices'."""
        if self._kept is None:
            yield
            return
        self._tell(*self._kept.findings())
        with self._kept.version(name):
            yield

    def new_findings(self) -> list[Finding]:
        """Return what training has shown since the last call. Each finding comes once."""
        found, self._unread = self._unread, []
        return found

    def accuracy(self, state: ModelState, test: Examples | None = None) -> float:
        """Return the share of the test set that `state` classifies correctly, from 0 to 1."""
        assert self._feed.classes is not None
        correct, counted = self._tested(state, test or self._test, self._feed.classes.correct)
        return correct / counted if counted else math.nan

    def scores(self, state: ModelState) -> Scores:
        """Return how well `state` does on the test set."""
        classes = self._feed.classes
        metric = self.task.metric or (None if classes else self.task.loss)

        def measure(outputs: Any, targets: Tensor) -> list[float]:
            counts = classes.correct(outputs, targets) if classes else [0, 0]
            if metric is None:
                return [*counts, 0]
            with blamed("Task.metric fails"), no_broadcasting():
                value = torch.as_tensor(metric(outputs, targets))
            if value.numel() != 1:
                raise InputError(
                    f"Task.metric gives the shape {tuple(value.shape)}, but must give one number: "
                    "a mean over the batch."
                )
            return [*counts, value.item() * len(targets)]

        correct, counted, total = self._tested(state, self._test, measure)
        accuracy = correct / counted if counted else math.nan
        found = accuracy, accuracy if metric is None else total / self._test.size
        return Scores(*(one if math.isfinite(one) else None for one in found))

    def gradient(self, state: ModelState, examples: Examples) -> tuple[float, NDArray[np.float64]]:
        """Return the mean loss of `state` on some examples, and its gradient.

        The model is in training mode, unless only the task's own `train` knows its outputs there.
        """
        loss, total = 0.0, np.zeros(len(state.weights))
        groups = torch.arange(examples.size).tensor_split(-(-examples.size // _TEST_BATCH))
        with (
            self._loaded(state, generator(self._seed, Stream.TEST), self._has_training_loss),
            blamed(f"Training fails on {examples.name}"),
            no_broadcasting(),
            torch.enable_grad(),
        ):
            for inputs, labels in self._feed.batches(examples, groups):
                self._model.zero_grad()
                part = self._feed.loss(inputs, labels) * len(labels) / examples.size
                part.backward()  # Reentrant checkpoints do not allow autograd.grad.
                total += self._weights.gradient()
                loss += part.item()
        return loss, total

    def gradient_norm(self, state: ModelState) -> float | None:
        """Return about how long one example's gradient is, or None if that says nothing of a step.

        It says nothing where the task has its own `train`. A classifier's is 1. Any other loss has
        the targets' unit, so it is measured on a few test examples. So is a classifier's own loss,
        or a mean over words, which may be much flatter.
        """
        if self.task.train is not None:
            return None
        if (classes := self._feed.classes) is None:
            return self._measured_norm(state)
        return 1.0 if needs_classes(self.task) and classes.axes == 2 else self._first_norm

    def state_dict(self, state: ModelState) -> dict[str, Tensor]:
        """Return `state` for `load_state_dict`, frozen parameters included."""
        self._write(state)
        entries = self._model.state_dict()
        for name, entry in entries.items():
            entries[name] = entry.clone() if isinstance(entry, Tensor) else copy.deepcopy(entry)
        return entries

    def _fit(
        self, one_pass: Callable[[], Iterable[tuple[Any, Tensor]]], rate: float, name: str
    ) -> None:
        settings, parameters = self._settings, self._weights.parameters
        optimiser: Stepping = PlainSgd(parameters, rate)
        if not settings.is_plain_sgd:
            optimiser = torch_optimiser(parameters, settings, rate)
        for _ in range(settings.epochs):
            if isinstance(self._model, Mlp) and self._has_written_gradient:
                self._model.descend(one_pass(), rate)
            else:
                with blamed(f"Training fails on {name}"):
                    self._feed.descend(one_pass(), optimiser)

    @cached_property
    def _has_written_gradient(self) -> bool:
        """Whether `Mlp.descend` does what autograd would."""
        labels = (one.tensors[1] if one.tensors else None for one in self._devices)
        return (
            len(self._weights.parameters) == len(list(self._model.parameters()))
            and all(one is not None and one.ndim == 1 and one.min() >= 0 for one in labels)
            and self._settings.is_plain_sgd
            and self.task.loss is cross_entropy
            and (self._feed.device, self._feed.dtype) == (None, torch.float32)
        )

    def _fit_own(
        self, train: Callable[..., object], loader: DataLoader[Any], rate: float, **place: int
    ) -> None:
        offered = {"loss": self.task.loss, "epochs": self._settings.epochs, **place}
        wanted = parameters_of(train)
        named: dict[str, object] = {key: offered[key] for key in wanted & offered.keys()}
        if "optimizer" in wanted:
            named["optimizer"] = torch_optimiser(self._weights.parameters, self._settings, rate)
        assert self._kept is not None
        self._kept.resume()
        before = self._weights.read()
        with blamed("Task.train fails"), torch.enable_grad():
            answer = train(self._model, loader, **named)
            self._model.train()  # A layer may have folded its weights for a validation.
        in_place = not np.array_equal(before, self._weights.read())
        self._tell(*take_answer(answer, self._model, in_place))

    def _tell(self, *findings: Finding) -> None:
        for finding in findings:
            if finding.code not in self._told:
                self._told.add(finding.code)
                self._unread.append(finding)
                _log.warning(finding.text)

    def _works_on(self, examples: Examples) -> bool:
        """Return whether the model, as training has left it, gives outputs without NaN."""
        feed = self._feed
        with seeded_globals(generator(self._seed, Stream.CHECK)), placed(self._model, feed.device):
            outputs = feed.evaluated(feed.first_batch(examples)[0])
        outputs = feed.classes.scores(outputs).softmax(1) if feed.classes else outputs
        return not outputs.isnan().any()

    def _tested(
        self, state: ModelState, test: Examples, measure: Callable[[Any, Tensor], list[float]]
    ) -> list[float]:
        """Return the sums over a test set of what `measure` gives for each batch."""
        feed, groups = self._feed, torch.arange(test.size).split(_TEST_BATCH)
        with (
            self._loaded(state, generator(self._seed, Stream.TEST), training=False),
            torch.no_grad(),
            blamed(f"Task.model fails on a batch from {test.name}"),
        ):
            sums = [measure(feed.outputs(x), y) for x, y in feed.batches(test, groups)]
        return [sum(column) for column in zip(*sums, strict=True)]

    @cached_property
    def _first_norm(self) -> float:
        return min(self._measured_norm(self._initial), 1.0)

    def _measured_norm(self, state: ModelState) -> float:
        rows = torch.linspace(0, self._test.size - 1, 2 * _PAIRS).long().split(2)
        gradients = (self.gradient(state, View(self._test, pair))[1] for pair in rows)
        norm = math.sqrt(2 * sum(float(one @ one) for one in gradients) / _PAIRS)
        return norm if 0 < norm < math.inf else 1.0

    @cached_property
    def _has_training_loss(self) -> bool:
        """Whether the task's loss takes the outputs of training mode, which may have more heads."""
        if self.task.train is None:
            return True
        with self._loaded(self._initial, generator(self._seed, Stream.CHECK)), suppress(Exception):
            self._feed.loss(*self._feed.first_batch(self._test))
            return True
        return False

    @contextmanager
    def _loaded(
        self, state: ModelState, rng: np.random.Generator, training: bool = True
    ) -> Iterator[None]:
        """Have the model hold a state, on its device, with nothing left of its last use."""
        # Threads change the order of sums, and so the built-in model's last bits.
        threads = torch.get_num_threads()
        pinned = threads > 1 and isinstance(self._model, Mlp)
        if pinned:
            torch.set_num_threads(1)
        try:
            self._write(state)
            with seeded_globals(rng), placed(self._model, self._feed.device):
                if not training:
                    self._model.eval()
                yield
        finally:
            if pinned:
                torch.set_num_threads(threads)

    def _write(self, state: ModelState) -> None:
        fits = state.weights.shape == self._initial.weights.shape
        if not (fits and self._buffers.fits(state.buffers)):
            raise InputError(
                f"This state has {state.weights.size:,} weights and {state.buffers.size:,} buffer "
                f"values, but the model has {self._initial.weights.size:,} and "
                f"{self._initial.buffers.size:,}. It comes from another model."
            )
        self._buffers.write(state.buffers)
        self._weights.write(state.weights)  # They come last, since a buffer may be a view of one.
