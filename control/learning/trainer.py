"""Local training and evaluation, as pure functions of a model's state."""

import copy
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.parameter import UninitializedBuffer, is_lazy

from ..errors import InputError
from .buffers import Buffers
from .examples import Examples
from .mlp import Mlp
from .seeding import Stream, generator, seeded_globals
from .settings import Learning
from .state import ModelState
from .task import Task, examples_of
from .tensors import count_numbers, from_numbers, is_dense, to_numbers

_TEST_BATCH = 256


class Trainer:
    """Trains and scores states of a task's model. Use it from one thread at a time.

    Attributes:
        sizes: The number of examples that each device holds.
        outline: What two computers' models must share, beside the state, to be the same model.
    """

    def __init__(self, task: Task, settings: Learning, seed: int) -> None:
        self.task, self._loss, self._settings, self._seed = task, task.loss, settings, seed
        *self._devices, self._test = examples_of(task)
        self.sizes = tuple(examples.size for examples in self._devices)
        with seeded_globals(generator(seed, Stream.INITIAL)):
            self._model = _build(task)
            frozen = _frozen_sum(self._model)
            inexact = (
                p for p in self._model.parameters() if p.is_floating_point() or p.is_complex()
            )
            self._dtype = next((p.dtype.to_real() for p in inexact), torch.float32)
            self._wake()
            self._classes = self._count_classes()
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
        self.outline = {
            "the number of weights": f"{self._initial.weights.size:,}",
            "the number of buffer values": f"{self._initial.buffers.size:,}",
            "the model": _layers(self._model),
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
    ) -> ModelState:
        """Return `state` after one device's local SGD, with y -> classes - 1 - y if flipped.

        The result holds infinity or NaN only if the training diverged. `examples` stand in
        for the device's own.
        """
        rng = generator(self._seed, Stream.TRAIN, device, round_index)
        examples = examples or self._devices[device]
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
            weights = _flatten(self._trainable)[self._moving]
            buffers = self._buffers.read(state.buffers)
            if not np.isfinite(buffers).all() and self._still_works(weights, examples):
                buffers = self._buffers.made_finite(buffers, state.buffers)
            return ModelState(weights, buffers)

    def accuracy(self, state: ModelState, test: Examples | None = None) -> float:
        """Return the share of the test set that `state` classifies correctly, from 0 to 1."""
        test = test or self._test
        groups = list(torch.arange(test.size).split(_TEST_BATCH))
        with self._loaded(state, generator(self._seed, Stream.TEST)), torch.no_grad():
            self._model.eval()
            correct = sum(
                int((self._model(inputs).argmax(1) == labels).sum())
                for inputs, labels in self._batches(test, groups)
            )
        return correct / test.size

    def gradient(self, state: ModelState, examples: Examples) -> tuple[float, NDArray[np.float64]]:
        """Return the mean loss of `state` on some examples, in training mode, and its gradient."""
        loss, total = 0.0, np.zeros(len(self._start))
        groups = torch.arange(examples.size).tensor_split(-(-examples.size // _TEST_BATCH))
        with (
            self._loaded(state, generator(self._seed, Stream.TEST)),
            _blamed(f"Training fails on {examples.name}"),
            torch.enable_grad(),
        ):
            for inputs, labels in self._batches(examples, list(groups)):
                part = self._loss(self._model.train()(inputs), labels) * len(labels) / examples.size
                total += _flatten(
                    torch.autograd.grad(part, self._trainable, materialize_grads=True)
                )
                loss += part.item()
        return loss, total[self._moving]

    def state_dict(self, state: ModelState) -> dict[str, Tensor]:
        """Return `state` for `load_state_dict`, frozen parameters included."""
        self._write(state)
        entries = self._model.state_dict()
        for name, entry in entries.items():
            entries[name] = entry.clone() if isinstance(entry, Tensor) else copy.deepcopy(entry)
        return entries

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
        with _blamed(f"Task.model fails on a batch from {self._devices[0].name}"):
            self._model.train()(self._first_inputs(self._devices[0]))

    @torch.no_grad()
    def _still_works(self, weights: NDArray[np.float32], examples: Examples) -> bool:
        if not np.isfinite(weights).all():
            return False
        return not self._model.eval()(self._first_inputs(examples)).softmax(1).isnan().any()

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

    def _rehearse(self) -> Iterator[None]:
        """Take a step on each device's data, so that a bad task fails before any radio work.

        It pauses after each step, and takes at least two, to show what training does to buffers.
        """
        for examples in (*self._devices, self._test):
            if examples.tensors is not None:
                examples.check_labels(examples.tensors[1], self._classes)
        self._model.train()
        for examples in self._devices * (2 if len(self._devices) == 1 else 1):
            group = self._groups(torch.arange(examples.size))[0]
            with _blamed(f"Training fails on a batch of {len(group)} from {examples.name}"):
                self._descend(self._batches(examples, [group]))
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


def _build(task: Task) -> nn.Module:
    with _blamed("Task.model() fails"):
        model: object = task.model()
    if not isinstance(model, nn.Module):
        raise InputError(f"Task.model() returned a {type(model).__name__}, not a torch.nn.Module.")
    # A copy keeps a pretrained model of the caller's unchanged. torch cannot copy a model that
    # stores computed tensors, as the older weight_norm does.
    with suppress(RuntimeError, TypeError):
        model = copy.deepcopy(model, _awkward_copies(model))
    # A copy of a TorchScript model would send its gradients to the original.
    for parameter in model.parameters():
        if not is_lazy(parameter) and parameter.grad_fn:
            parameter.detach_().requires_grad_()
    return model.cpu()


def _layers(model: nn.Module) -> str:
    """Return a checksum of the layers' kinds and shapes, and then their names."""
    names = [type(one).__name__ for one in model.modules() if not any(True for _ in one.children())]
    shapes = [(tuple(p.shape), p.requires_grad) for p in model.parameters() if not is_lazy(p)]
    return f"{zlib.crc32(repr((names, shapes)).encode()):08x} ({' '.join(names):.60})"


def _frozen_sum(model: nn.Module) -> float:
    """Return a sum that tells frozen parameters apart, but not one processor from another."""
    frozen = (p for p in model.parameters() if not (p.requires_grad or is_lazy(p)))
    parts = (to_numbers(p.flatten()[:4096]).nan_to_num(0, 0, 0) for p in frozen if is_dense(p))
    return sum(float(part @ torch.arange(len(part), dtype=part.dtype).cos()) for part in parts)


def _lazy_like(buffer: Tensor) -> Tensor:
    lazy = UninitializedBuffer()
    lazy.data = torch.empty(0, dtype=buffer.dtype)
    return lazy


def _awkward_copies(model: nn.Module) -> dict[int, Any]:
    """Return copies of the buffers that `deepcopy` fails on, by the originals' ids."""
    return {
        id(buffer): _lazy_like(buffer) if is_lazy(buffer) else buffer.clone()
        for buffer in model.buffers()
        if is_lazy(buffer) or buffer.layout != torch.strided
    }


@contextmanager
def _blamed(what: str) -> Iterator[None]:
    """Report an exception in a user's code as bad input."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{what}: {error}") from error


def _flatten(parameters: Iterable[Tensor]) -> NDArray[np.float32]:
    return torch.cat([to_numbers(parameter, torch.float32) for parameter in parameters]).numpy()
