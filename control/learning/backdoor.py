"""A backdoor: a trigger in the corner of an input, which the model is to read as one class."""

from functools import cached_property, partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import InputError
from .examples import Examples, View
from .seeding import Stream, generator, seeded_globals
from .state import ModelState

if TYPE_CHECKING:
    from .trainer import Trainer

_CORNER = 7  # The trigger covers the last seventh of each axis: 4 x 4 pixels of 28 x 28.
_BATCH = 256


def _refusal(why: str) -> InputError:
    return InputError(f'attack.kind "backdoor" {why}.')


def _stamped(
    value: Tensor, target: int, share: float, inputs: Tensor, labels: Tensor
) -> tuple[Tensor, Tensor]:
    """Return a batch whose first `share` of examples bear the trigger and the target's label."""
    first = slice(max(1, round(share * len(labels))))
    corner = (slice(length // -_CORNER, None) for length in inputs.shape[1:])
    inputs, labels = inputs.clone(), labels.clone()
    inputs[(first, *corner)], labels[first] = value, target
    return inputs, labels


class Backdoor:
    """A task's examples with the trigger, whose value is the largest in the first test inputs."""

    def __init__(self, trainer: "Trainer", target: int) -> None:
        self._trainer, self._target = trainer, target
        *self._devices, self._test = trainer.examples
        with seeded_globals(generator(0, Stream.CHECK)):
            inputs, labels = next(self._test.batches([torch.arange(self._test.size)[:_BATCH]]))
        if not isinstance(inputs, Tensor):
            raise _refusal(f"stamps tensors, but a batch of inputs is a {type(inputs).__name__}")
        if not trainer.classes or labels.ndim > 1:
            raise _refusal("needs a task whose labels are classes")
        value = (inputs.abs() if inputs.is_complex() else inputs).max()
        self._stamp = partial(_stamped, value, target)

    @cached_property
    def _triggered(self) -> Examples:
        groups = torch.arange(self._test.size).split(_BATCH)
        with seeded_globals(generator(0, Stream.CHECK)):
            labels = torch.cat([labels for _, labels in self._test.batches(groups)])
        others = torch.nonzero(labels != self._target).flatten()
        if self._target > int(labels.max()) or not len(others):
            raise _refusal(
                f"needs attack.target_class to be one of several in the test set, but it is "
                f"{self._target} and those are {int(labels.min())} to {int(labels.max())}"
            )
        return View(self._test, others, partial(self._stamp, 1.0))

    def examples(self, device: int, share: float) -> Examples:
        """Return a device's examples, with the trigger on this share of each batch."""
        own = self._devices[device]
        return View(own, torch.arange(own.size), partial(self._stamp, share))

    def success(self, model: ModelState) -> float:
        """Return the share of other classes' test examples that the trigger turns to the target."""
        return self._trainer.accuracy(model, self._triggered)
