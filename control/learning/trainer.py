"""Local training and evaluation, as pure functions of a model's state."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from ..errors import InputError
from .examples import Examples
from .mlp import Mlp
from .seeding import Stream, generator, seeded_globals
from .settings import Learning
from .state import ModelState
from .task import Task, examples_of

_TEST_BATCH = 256


class Trainer:
    """Trains and scores states of a task's model. Use it from one thread at a time.

    Attributes:
        sizes: The number of examples that each device holds.
    """

    def __init__(self, task: Task, settings: Learning, seed: int) -> None:
        self._loss, self._settings, self._seed = task.loss, settings, seed
        *self._devices, self._test = examples_of(task)
        self.sizes = tuple(examples.size for examples in self._devices)
        with seeded_globals(generator(seed, Stream.INITIAL)):
            self._model = _build(task)
            self._dtype = next(
                (p.dtype for p in self._model.parameters() if p.is_floating_point()), torch.float32
            )
            # The first pass also gives lazy layers their parameters.
            self._classes = self._count_classes()
            self._trainable = [p for p in self._model.parameters() if p.requires_grad]
            if not self._trainable:
                raise InputError("Task.model has no trainable parameters.")
            if any(part.is_complex() for part in (*self._trainable, *self._model.buffers())):
                raise InputError(
                    "Task.model has complex parameters or buffers. Store each as its real and "
                    "imaginary parts, and use torch.view_as_complex in forward."
                )
            self._initial = self._read()
            self._rehearse()

    def initial(self) -> ModelState:
        """Return the state that every device starts from."""
        return ModelState(self._initial.weights.copy(), self._initial.buffers.copy())

    def train(
        self, state: ModelState, device: int, round_index: int, flip_labels: bool = False
    ) -> ModelState:
        """Return `state` after one device's local SGD, with y -> classes - 1 - y if flipped."""
        rng = generator(self._seed, Stream.TRAIN, device, round_index)
        examples = self._devices[device]
        with self._loaded(state, rng):
            self._model.train()
            for _ in range(self._settings.epochs):
                groups = self._groups(torch.from_numpy(rng.permutation(examples.size)))
                batches = self._batches(examples, groups)
                if flip_labels:
                    batches = ((inputs, self._classes - 1 - labels) for inputs, labels in batches)
                if isinstance(self._model, Mlp) and self._has_written_gradient():
                    self._model.descend(batches, self._settings.learning_rate)
                else:
                    self._descend(batches)
            return self._read()

    def accuracy(self, state: ModelState) -> float:
        """Return the share of the test set that `state` classifies correctly, from 0 to 1."""
        groups = list(torch.arange(self._test.size).split(_TEST_BATCH))
        with self._loaded(state, generator(self._seed, Stream.TEST)), torch.no_grad():
            self._model.eval()
            correct = sum(
                int((self._model(inputs).argmax(1) == labels).sum())
                for inputs, labels in self._batches(self._test, groups)
            )
        return correct / self._test.size

    def state_dict(self, state: ModelState) -> dict[str, Tensor]:
        """Return `state` for `load_state_dict`, frozen parameters included."""
        self._write(state)
        return copy.deepcopy(self._model.state_dict())

    def _has_written_gradient(self) -> bool:
        whole = len(self._trainable) == len(list(self._model.parameters()))
        return whole and self._loss is cross_entropy and self._dtype == torch.float32

    def _groups(self, order: Tensor) -> list[Tensor]:
        """Cut indices into batches. A last batch of one joins its neighbour, for batch norm."""
        groups = list(order.split(self._settings.batch_size))
        if len(groups[-1]) == 1 < len(groups[0]):
            groups[-2:] = [torch.cat(groups[-2:])]
        return groups

    def _batches(self, examples: Examples, groups: list[Tensor]) -> Iterator[tuple[Any, Tensor]]:
        for inputs, labels in examples.batches(groups):
            if examples.tensors is None:
                examples.check_labels(labels, self._classes)
            yield self._cast(inputs), labels

    def _cast(self, inputs: Any) -> Any:
        if isinstance(inputs, Tensor) and inputs.dtype != self._dtype:
            return inputs.to(self._dtype) if inputs.is_floating_point() else inputs
        return inputs

    def _descend(self, batches: Iterable[tuple[Any, Tensor]]) -> None:
        # Plain SGD needs nothing from torch.optim, whose first use imports for seconds.
        for inputs, labels in batches:
            for parameter in self._trainable:
                parameter.grad = None
            with torch.enable_grad():
                self._loss(self._model(inputs), labels).backward()
            with torch.no_grad():
                for parameter in self._trainable:
                    if parameter.grad is not None:
                        parameter.add_(parameter.grad, alpha=-self._settings.learning_rate)

    def _count_classes(self) -> int:
        inputs, _ = next(self._test.batches([torch.zeros(2, dtype=torch.long)]))
        with _blamed(f"Task.model fails on a batch from {self._test.name}"), torch.no_grad():
            scores = self._model.eval()(self._cast(inputs))
        if not isinstance(scores, Tensor) or scores.shape[:-1] != (2,) or scores.shape[1] < 2:
            found = tuple(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
            raise InputError(
                "Task.model must return scores of shape (batch, classes), with at least two "
                f"classes. For a batch of 2 it returned {found}."
            )
        return int(scores.shape[1])

    def _rehearse(self) -> None:
        """Take one step on each device's data, so that a bad task fails before any radio work."""
        for examples in (*self._devices, self._test):
            if examples.tensors is not None:
                examples.check_labels(examples.tensors[1], self._classes)
        self._model.train()
        for examples in self._devices:
            group = self._groups(torch.arange(examples.size))[0]
            with _blamed(f"Training fails on a batch of {len(group)} from {examples.name}"):
                self._descend(self._batches(examples, [group]))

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

    def _read(self) -> ModelState:
        return ModelState(
            _flatten(self._trainable, torch.float32), _flatten(self._model.buffers(), torch.float64)
        )

    @torch.no_grad()
    def _write(self, state: ModelState) -> None:
        found = state.weights.shape, state.buffers.shape
        if found != (self._initial.weights.shape, self._initial.buffers.shape):
            raise InputError(
                f"This state has {state.weights.size:,} weights and {state.buffers.size:,} buffer "
                f"values, but the model has {self._initial.weights.size:,} and "
                f"{self._initial.buffers.size:,}. It comes from another model."
            )
        _fill(self._trainable, state.weights)
        _fill(self._model.buffers(), state.buffers)
        for name, buffer in self._model.named_buffers():
            # Noise in an average can take a small variance below zero.
            if name.endswith("running_var"):
                buffer.clamp_(min=0)


def _build(task: Task) -> nn.Module:
    with _blamed("Task.model() fails"):
        model: object = task.model()
    if not isinstance(model, nn.Module):
        raise InputError(f"Task.model() returned a {type(model).__name__}, not a torch.nn.Module.")
    # A copy keeps a pretrained model of the caller's unchanged. torch cannot copy a model that
    # stores computed tensors, as the older weight_norm does.
    with suppress(RuntimeError, TypeError):
        return copy.deepcopy(model).cpu()
    return model.cpu()


@contextmanager
def _blamed(what: str) -> Iterator[None]:
    """Report an exception in a user's code as bad input."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{what}: {error}") from error


def _flatten(tensors: Iterable[Tensor], dtype: torch.dtype) -> NDArray[Any]:
    parts = [tensor.detach().flatten().to(dtype) for tensor in tensors]
    return torch.cat([torch.empty(0, dtype=dtype), *parts]).numpy()


def _fill(tensors: Iterable[Tensor], vector: NDArray[Any]) -> None:
    rest = torch.from_numpy(vector.copy())
    for tensor in tensors:
        values, rest = rest[: tensor.numel()].view(tensor.shape), rest[tensor.numel() :]
        tensor.copy_(values if tensor.is_floating_point() else values.round())
