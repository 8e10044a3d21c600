"""How a task's batches go into its model, and its outputs into the loss."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ..errors import InputError
from .building import blamed
from .examples import Examples, Keywords
from .labels import Classes, are_class_numbers, ignored_by
from .optimisers import Stepping
from .placing import moved
from .seeding import Stream, generator, seeded_globals
from .task import Task, needs_classes

_Call: TypeAlias = Callable[[nn.Module, Any], Any]


def _whole(model: nn.Module, inputs: Any) -> Any:
    return model(inputs)


def _by_name(model: nn.Module, inputs: Any) -> Any:
    return model(**inputs)


def _in_order(model: nn.Module, inputs: Any) -> Any:
    return model(*(inputs.values() if isinstance(inputs, Mapping) else inputs))


class Feed:
    """Calls a model on batches. It finds out how from a few real ones, as it is made.

    Args:
        examples: Each device's, and last the test set.

    Attributes:
        classes: None if the task does not classify.
        device: Where the batches go; None for the CPU.
    """

    def __init__(
        self, model: nn.Module, task: Task, examples: Sequence[Examples], size: int, seed: int
    ) -> None:
        self._model, self._task, self._size, self._seed = model, task, size, seed
        self._has_torchs_loss = needs_classes(task)
        inexact = (p for p in model.parameters() if p.is_floating_point() or p.is_complex())
        self.dtype = next((p.dtype.to_real() for p in inexact), torch.float32)
        self.device: torch.device | None = None
        self._call = self._find_call(self.first_batch(examples[0])[0])
        self._wake(examples[0])
        self.classes = self._find_classes(examples)
        for one in examples:
            if self.classes and one.tensors is not None:
                self.classes.check(self._as_labels(one.tensors[1]), one.name)

    def batches(
        self, examples: Examples, groups: Sequence[Tensor], flip: bool = False
    ) -> Iterator[tuple[Any, Tensor]]:
        """Yield (inputs, targets) for each group of indices, with the labels flipped if asked."""
        return (self.prepared(examples, flip, *batch) for batch in examples.batches(groups))

    def prepared(
        self, examples: Examples, flip: bool, inputs: Any, targets: Tensor
    ) -> tuple[Any, Tensor]:
        """Return one of these examples' batches as the model takes it."""
        if self.classes and examples.tensors is None:
            self.classes.check(targets, examples.name)
        if self.classes and flip:
            targets = self.classes.flipped(targets)
        return self._cast(inputs), self._cast(targets)

    def first_batch(self, examples: Examples) -> tuple[Any, Tensor]:
        """Return a batch of at least two, without a change to any random state."""
        count = max(2, min(examples.size, self._size))
        with seeded_globals(generator(self._seed, Stream.CHECK)):
            inputs, targets = next(examples.batches([torch.arange(count) % examples.size]))
        return self._cast(inputs), self._cast(targets)

    def outputs(self, inputs: Any) -> Any:
        """Call the model on a batch's inputs."""
        return self._call(self._model, inputs.inputs if isinstance(inputs, Keywords) else inputs)

    def loss(self, inputs: Any, targets: Tensor) -> Tensor:
        """Return the task's loss on a batch."""
        outputs = self.outputs(inputs)
        if self.classes and self._has_torchs_loss:
            if isinstance(outputs, tuple | list) and self._task.train is None:
                raise InputError(
                    "Task.model gives several outputs in training, and cross entropy takes one. "
                    "Give the task a loss or a train that uses them."
                )
            outputs = self.classes.scores(outputs)
        return self._task.loss(outputs, targets)

    def descend(self, batches: Iterable[tuple[Any, Tensor]], optimiser: Stepping) -> None:
        """Take one step on each batch."""
        for inputs, targets in batches:
            optimiser.zero_grad()
            with torch.enable_grad():
                self.loss(inputs, targets).backward()
            optimiser.step()

    @torch.no_grad()
    def evaluated(self, inputs: Any) -> Any:
        """Put the model in evaluation mode, and return its outputs."""
        self._model.eval()
        return self.outputs(inputs)

    def _cast(self, part: Any) -> Any:
        if isinstance(part, Keywords):
            return replace(part, inputs={k: self._cast(one) for k, one in part.inputs.items()})
        if isinstance(part, Tensor) and part.dtype != self.dtype and part.is_floating_point():
            part = part.to(self.dtype)
        return part if self.device is None else moved(part, self.device)

    def _as_labels(self, targets: Tensor) -> Tensor:
        return targets if self._has_torchs_loss else targets.long().flatten()

    @torch.no_grad()
    def _find_call(self, inputs: Any) -> _Call:
        """Return the first way of passing several inputs that the model takes."""
        calls: list[_Call] = [_whole]
        if isinstance(inputs, Keywords):
            calls, inputs = [_by_name, _whole, _in_order], inputs.inputs
        elif isinstance(inputs, Mapping | tuple | list):
            calls += [_by_name, _in_order]
        for call in calls if calls[1:] else ():
            with suppress(Exception):
                self._model.eval()
                call(self._model, inputs)
                return call
        return calls[0]

    @torch.no_grad()
    def _wake(self, examples: Examples) -> None:
        """Show the model a real batch, from which lazy layers take their sizes and first values."""
        with suppress(Exception):
            self.evaluated(self.first_batch(examples)[0])
            if not any(map(is_lazy, (*self._model.parameters(), *self._model.buffers()))):
                return
        inputs, _ = self.first_batch(examples)
        # Some of it exists only once the model has been in training mode.
        with blamed(f"Task.model fails on a batch from {examples.name}"):
            self._model.train()
            self.outputs(inputs)

    def _find_classes(self, examples: Sequence[Examples]) -> Classes | None:
        test, ignored = examples[-1], ignored_by(self._task.loss)
        inputs, labels = next(test.batches([torch.zeros(2, dtype=torch.long)]))
        with blamed(f"Task.model fails on a batch from {test.name}"):
            outputs = self.evaluated(self._cast(inputs))
        if self._has_torchs_loss:
            return Classes.of(outputs, labels, ignored)
        scored = isinstance(outputs, Tensor) and outputs.shape[:-1] == (2,) and outputs.shape[1] > 1
        if not (scored and all(map(self._has_class_numbers, examples))):
            return None
        return Classes(outputs.shape[1], 1, 2, ignored)

    def _has_class_numbers(self, examples: Examples) -> bool:
        """With a metric, floating-point targets are values even if they happen to be whole."""
        _, targets = examples.tensors or self.first_batch(examples)
        return are_class_numbers(targets) and not (
            self._task.metric and targets.is_floating_point()
        )


@contextmanager
def no_broadcasting() -> Iterator[None]:
    """Refuse outputs and targets of unlike shapes, for which torch's losses only warn."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Using a target size")
        yield
