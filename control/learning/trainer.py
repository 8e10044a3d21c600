"""Local training and evaluation, as pure functions of a model's state."""

import copy
import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.nn.parameter import is_lazy

from ..config.learning import Learning
from ..errors import InputError
from .buffers import Buffers
from .building import blamed, build, frozen_sum, layers
from .examples import Examples, View, are_class_numbers
from .mlp import Mlp
from .optimisers import PlainSgd, Stepping, torch_optimiser
from .placing import checked_device, moved, placed
from .seeding import Stream, generator, seeded_globals
from .state import ModelState, Scores
from .task import Task, examples_of, needs_classes
from .tensors import count_numbers, from_numbers, is_dense, to_numbers

_TEST_BATCH = 256
_PAIRS = 12  # Batch norm needs two examples at a time.


@dataclass(frozen=True)
class _Loader:
    """Like a DataLoader: each pass over it gives a device's batches in a new order."""

    one_pass: Callable[[], Iterator[tuple[Any, Tensor]]]
    batches: int

    def __iter__(self) -> Iterator[tuple[Any, Tensor]]:
        return self.one_pass()

    def __len__(self) -> int:
        return self.batches


class Trainer:
    """Trains and scores states of a task's model. Use it from one thread at a time.

    Attributes:
        examples: Each device's, and last the test set.
        sizes: The number of examples that each device holds.
        classes: How many there are; 0 if the task does not classify.
        outline: What two computers' models must share, beside the state, to be the same model.
    """

    def __init__(self, task: Task, settings: Learning, seed: int) -> None:
        self.task, self._loss, self._settings, self._seed = task, task.loss, settings, seed
        self._device: torch.device | None = None
        *self._devices, self._test = examples_of(task, needs_classes(task))
        self.sizes = tuple(examples.size for examples in self._devices)
        with seeded_globals(generator(seed, Stream.INITIAL)):
            self._model = build(task)
            frozen = frozen_sum(self._model)
            inexact = (
                p for p in self._model.parameters() if p.is_floating_point() or p.is_complex()
            )
            self._dtype = next((p.dtype.to_real() for p in inexact), torch.float32)
            self._wake()
            self.classes = self._count_classes()
            if self.classes and not needs_classes(task):
                *self._devices, self._test = examples_of(task)
            parameters = self._model.parameters()
            self._trainable = [p for p in parameters if p.requires_grad and not is_lazy(p)]
            if not self._trainable:
                raise InputError("Task.model has no trainable parameters.")
            if not all(map(is_dense, self._trainable)):
                raise InputError("Task.model has sparse or expanded parameters. Make them dense.")
            self._start = _flatten(self._trainable)
            if np.isnan(self._start).any():
                raise InputError("Task.model starts with NaN in its trainable parameters.")
            # No step moves an infinite weight, as in a learned bias that is also a mask.
            finite = np.isfinite(self._start)
            self._moving = slice(None) if finite.all() else finite
            self._buffers = Buffers(self._model, self._rehearse())
            self._initial = ModelState(self._start[self._moving], self._buffers.initial)
        self.examples = (*self._devices, self._test)
        self._device = checked_device(settings.device)
        self.outline = {
            "the number of weights": f"{self._initial.weights.size:,}",
            "the number of buffer values": f"{self._initial.buffers.size:,}",
            "the model": layers(self._model),
            "a checksum of the frozen parameters": f"{frozen:.3g}",
        }

    def initial(self) -> ModelState:
        """Return the state that every device starts from."""
        return ModelState(self._initial.weights.copy(), self._initial.buffers.copy())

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

        def one_pass() -> Iterator[tuple[Any, Tensor]]:
            batches = self._batches(own, self._groups(torch.from_numpy(rng.permutation(own.size))))
            return ((x, self.classes - 1 - y) for x, y in batches) if flip_labels else batches

        with self._loaded(state, rng):
            with placed(self._model.train(), self._device):
                if self.task.train is None:
                    self._fit(one_pass, rate)
                else:
                    loader = _Loader(one_pass, len(self._groups(torch.arange(own.size))))
                    self._fit_own(self.task.train, loader, rate, round=round_index, number=device)
            for parameter in self._trainable:
                parameter.grad = None
            weights = _flatten(self._trainable)[self._moving]
            buffers = self._buffers.read(state.buffers)
            if not np.isfinite(buffers).all() and self._still_works(weights, own):
                buffers = self._buffers.made_finite(buffers, state.buffers)
            return ModelState(weights, buffers)

    def _tested(
        self, state: ModelState, test: Examples, measure: Callable[[Tensor, Tensor], list[float]]
    ) -> list[float]:
        """Return the means over a test set of what `measure` sums over each batch."""
        groups = list(torch.arange(test.size).split(_TEST_BATCH))
        with (
            self._loaded(state, generator(self._seed, Stream.TEST)),
            placed(self._model.eval(), self._device),
            torch.no_grad(),
        ):
            sums = [measure(self._model(x), y) for x, y in self._batches(test, groups)]
        return [sum(column) / test.size for column in zip(*sums, strict=True)]

    def accuracy(self, state: ModelState, test: Examples | None = None) -> float:
        """Return the share of the test set that `state` classifies correctly, from 0 to 1."""
        return self._tested(state, test or self._test, lambda *batch: [_correct(*batch)])[0]

    def scores(self, state: ModelState) -> Scores:
        """Return how well `state` does on the test set."""
        metric = self.task.metric or (None if self.classes else self._loss)

        def measure(outputs: Tensor, targets: Tensor) -> list[float]:
            correct = _correct(outputs, targets) if self.classes else math.nan
            if metric is None:
                return [correct, correct]
            with blamed("Task.metric fails"), _no_broadcasting():
                value = torch.as_tensor(metric(outputs, targets))
            if value.numel() != 1:
                raise InputError(
                    f"Task.metric gives the shape {tuple(value.shape)}, but must give one number: "
                    "a mean over the batch."
                )
            return [correct, value.item() * len(targets)]

        found = self._tested(state, self._test, measure)
        return Scores(*(one if math.isfinite(one) else None for one in found))

    def gradient(self, state: ModelState, examples: Examples) -> tuple[float, NDArray[np.float64]]:
        """Return the mean loss of `state` on some examples, in training mode, and its gradient."""
        loss, total = 0.0, np.zeros(len(self._start))
        groups = torch.arange(examples.size).tensor_split(-(-examples.size // _TEST_BATCH))
        with (
            self._loaded(state, generator(self._seed, Stream.TEST)),
            blamed(f"Training fails on {examples.name}"),
            placed(self._model, self._device),
            torch.enable_grad(),
        ):
            for inputs, labels in self._batches(examples, list(groups)):
                part = self._loss(self._model.train()(inputs), labels) * len(labels) / examples.size
                total += _flatten(
                    torch.autograd.grad(part, self._trainable, materialize_grads=True)
                )
                loss += part.item()
        return loss, total[self._moving]

    def gradient_norm(self, state: ModelState) -> float:
        """Return about how long one example's gradient is, which is 1 for a classifier's.

        Any other loss has the targets' unit, so it is measured on a few test examples.
        """
        if self.classes:
            return 1.0
        rows = torch.linspace(0, self._test.size - 1, 2 * _PAIRS).long().split(2)
        gradients = (self.gradient(state, View(self._test, pair))[1] for pair in rows)
        norm = math.sqrt(2 * sum(float(one @ one) for one in gradients) / _PAIRS)
        return norm if 0 < norm < math.inf else 1.0

    def state_dict(self, state: ModelState) -> dict[str, Tensor]:
        """Return `state` for `load_state_dict`, frozen parameters included."""
        self._write(state)
        entries = self._model.state_dict()
        for name, entry in entries.items():
            entries[name] = entry.clone() if isinstance(entry, Tensor) else copy.deepcopy(entry)
        return entries

    def _has_written_gradient(self) -> bool:
        whole = len(self._trainable) == len(list(self._model.parameters()))
        plain = self._settings.is_plain_sgd and self._device is None
        return whole and plain and self._loss is cross_entropy and self._dtype == torch.float32

    def _groups(self, order: Tensor) -> list[Tensor]:
        """Cut indices into batches. A last batch of one joins its neighbour, for batch norm."""
        groups = list(order.split(self._settings.batch_size))
        if len(groups[-1]) == 1 < len(groups[0]):
            groups[-2:] = [torch.cat(groups[-2:])]
        return groups

    def _batches(self, examples: Examples, groups: list[Tensor]) -> Iterator[tuple[Any, Tensor]]:
        for inputs, labels in examples.batches(groups):
            if examples.tensors is None and self.classes:
                examples.check_labels(labels, self.classes)
            batch = self._cast(inputs), self._cast(labels)
            yield batch if self._device is None else moved(batch, self._device)

    def _cast(self, inputs: Any) -> Any:
        if isinstance(inputs, Tensor) and inputs.dtype != self._dtype:
            return inputs.to(self._dtype) if inputs.is_floating_point() else inputs
        return inputs

    def _fit(self, one_pass: Callable[[], Iterable[tuple[Any, Tensor]]], rate: float) -> None:
        settings, optimiser = self._settings, None
        if not settings.is_plain_sgd:
            optimiser = torch_optimiser(self._trainable, settings, rate)
        for _ in range(settings.epochs):
            if isinstance(self._model, Mlp) and self._has_written_gradient():
                self._model.descend(one_pass(), rate)
            else:
                self._descend(one_pass(), optimiser or PlainSgd(self._trainable, rate))

    def _fit_own(
        self, train: Callable[..., object], loader: _Loader, rate: float, **place: int
    ) -> None:
        offered = {"loss": self._loss, "epochs": self._settings.epochs, **place}
        wanted = parameters_of(train)
        named: dict[str, object] = {key: offered[key] for key in wanted & offered.keys()}
        if "optimizer" in wanted:
            named["optimizer"] = torch_optimiser(self._trainable, self._settings, rate)
        with blamed("Task.train fails"), torch.enable_grad():
            answer = train(self._model, loader, **named)
        if isinstance(answer, torch.nn.Module) and answer is not self._model:
            raise InputError("Task.train returned another model. Train the one that it is given.")

    def _descend(self, batches: Iterable[tuple[Any, Tensor]], optimiser: Stepping) -> None:
        for inputs, labels in batches:
            optimiser.zero_grad()
            with torch.enable_grad():
                self._loss(self._model(inputs), labels).backward()
            optimiser.step()

    def _first_inputs(self, examples: Examples) -> Any:
        count = max(2, min(examples.size, self._settings.batch_size))
        with seeded_globals(generator(self._seed, Stream.CHECK)):
            return self._cast(next(examples.batches([torch.arange(count) % examples.size]))[0])

    @torch.no_grad()
    def _wake(self) -> None:
        """Show the model a real batch, from which lazy layers take their sizes and first values."""
        inputs = self._first_inputs(self._devices[0])
        with suppress(Exception):
            self._model.eval()(inputs)
            if not any(map(is_lazy, (*self._model.parameters(), *self._model.buffers()))):
                return
        # Some of it exists only once the model has been in training mode.
        with blamed(f"Task.model fails on a batch from {self._devices[0].name}"):
            self._model.train()(self._first_inputs(self._devices[0]))

    @torch.no_grad()
    def _still_works(self, weights: NDArray[np.float32], examples: Examples) -> bool:
        if not np.isfinite(weights).all():
            return False
        outputs = self._model.eval()(self._first_inputs(examples))
        return not (outputs.softmax(1) if self.classes else outputs).isnan().any()

    def _count_classes(self) -> int:
        inputs, _ = next(self._test.batches([torch.zeros(2, dtype=torch.long)]))
        with blamed(f"Task.model fails on a batch from {self._test.name}"), torch.no_grad():
            scores = self._model.eval()(self._cast(inputs))
        scored = isinstance(scores, Tensor) and scores.shape[:-1] == (2,) and scores.shape[1] > 1
        if not (needs_classes(self.task) or (scored and self._has_class_numbers())):
            return 0
        if not scored:
            found = tuple(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
            raise InputError(
                "Task.model must return scores of shape (batch, classes), with at least two "
                f"classes. For a batch of 2 it returned {found}."
            )
        return int(scores.shape[1])

    def _has_class_numbers(self) -> bool:
        """With a metric, floating-point targets are values even if they happen to be whole."""
        for one in (*self._devices, self._test):
            first = torch.arange(min(one.size, self._settings.batch_size))
            with seeded_globals(generator(self._seed, Stream.CHECK)):
                targets = (one.tensors or next(one.batches([first])))[1]
            if not are_class_numbers(targets) or (self.task.metric and targets.is_floating_point()):
                return False
        return True

    def _rehearse(self) -> Iterator[None]:
        """Take a step on each device's data, so that a bad task fails before any radio work.

        It pauses after each step, and takes at least two, to show what training does to buffers.
        """
        for examples in (*self._devices, self._test):
            if examples.tensors is not None and self.classes:
                examples.check_labels(examples.tensors[1], self.classes)
        self._model.train()
        for examples in self._devices * (2 if len(self._devices) == 1 else 1):
            group = self._groups(torch.arange(examples.size))[0]
            optimiser = PlainSgd(self._trainable, self._settings.learning_rate)
            with (
                blamed(f"Training fails on a batch of {len(group)} from {examples.name}"),
                _no_broadcasting(),
            ):
                self._descend(self._batches(examples, [group]), optimiser)
            yield
        if all(parameter.grad is None for parameter in self._trainable):
            raise InputError("Task.loss gives no gradient to any parameter of Task.model.")

    @contextmanager
    def _loaded(self, state: ModelState, rng: np.random.Generator) -> Iterator[None]:
        # Threads change the order of sums, and so the built-in model's last bits.
        threads = torch.get_num_threads()
        pinned = threads > 1 and isinstance(self._model, Mlp)
        if pinned:
            torch.set_num_threads(1)
        try:
            self._write(state)
            with seeded_globals(rng):
                yield
        finally:
            if pinned:
                torch.set_num_threads(threads)

    @torch.no_grad()
    def _write(self, state: ModelState) -> None:
        fits = state.weights.shape == self._initial.weights.shape
        if not (fits and self._buffers.fits(state.buffers)):
            raise InputError(
                f"This state has {state.weights.size:,} weights and {state.buffers.size:,} buffer "
                f"values, but the model has {self._initial.weights.size:,} and "
                f"{self._initial.buffers.size:,}. It comes from another model."
            )
        # The weights come last, since a buffer may be a view of one.
        self._buffers.write(state.buffers)
        rest = self._start.copy()
        rest[self._moving] = state.weights
        for parameter in self._trainable:
            count = count_numbers(parameter)
            parameter.copy_(from_numbers(rest[:count], parameter))
            rest = rest[count:]


def parameters_of(train: Callable[..., object]) -> set[str]:
    """Return the names of a training function's parameters after the model and the loader."""
    with suppress(TypeError, ValueError):
        return {*list(inspect.signature(train).parameters)[2:]} - {*getattr(train, "keywords", ())}
    return set()


def _correct(scores: Tensor, labels: Tensor) -> float:
    return float((scores.argmax(1) == labels).sum())


@contextmanager
def _no_broadcasting() -> Iterator[None]:
    """Refuse outputs and targets of unlike shapes, for which torch's losses only warn."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Using a target size")
        yield


def _flatten(parameters: Iterable[Tensor]) -> NDArray[np.float32]:
    return (
        torch.cat([to_numbers(parameter, torch.float32) for parameter in parameters]).cpu().numpy()
    )
