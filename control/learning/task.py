"""What the devices learn: a model, each device's data, and a test set."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from ...dsp.arrays import IntArray
from ..errors import InputError
from .datasets import Images, load_images, load_test_images
from .examples import Data, Examples
from .mlp import Mlp
from .partition import balanced_split, device_sizes, dirichlet_split
from .seeding import Stream, generator, seeded_globals
from .settings import Learning
from .spare import spare_examples


@dataclass(frozen=True, eq=False)
class Task:
    """A classification problem, shared among devices and trained on the CPU.

    A data set is a map-style torch Dataset of (input, label), or a pair of tensors
    (inputs, labels). A label is a class number, counted from 0.

    Attributes:
        model: Takes no argument and returns the model, which maps a batch of inputs to scores
            of shape (batch, classes). It is called with torch seeded from the run's seed.
        devices: One data set for each device. Their sizes weight the average.
        test: The data set on which accuracy is measured.
        loss: Maps (scores, labels) to the number that SGD minimises.
        trusted: A few examples that the base station holds, for a rule that consults them.
    """

    model: Callable[[], nn.Module]
    devices: Sequence[Data]
    test: Data
    loss: Callable[[Tensor, Tensor], Tensor] = cross_entropy
    trusted: Data | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.model, nn.Module) or not callable(self.model):
            raise InputError(
                "Task.model must be a function that returns the model, such as its class or "
                f"`lambda: model`, not a {type(self.model).__name__} object."
            )
        if isinstance(self.loss, type) or not callable(self.loss):
            raise InputError(
                "Task.loss must be a function of (scores, labels), such as nn.CrossEntropyLoss()."
            )
        if not isinstance(self.devices, Sequence) or not self.devices:
            raise InputError("Task.devices must be a list with one data set for each device.")
        object.__setattr__(self, "devices", tuple(self.devices))
        with seeded_globals(generator(0, Stream.CHECK)):
            for examples in examples_of(self):
                next(examples.batches([torch.tensor([0, examples.size - 1])]))

    @classmethod
    def for_station(
        cls,
        model: Callable[[], nn.Module],
        test: Data,
        loss: Callable[[Tensor, Tensor], Tensor] = cross_entropy,
        *,
        trusted: Data | None = None,
    ) -> Self:
        """Return the task of a station whose devices are on their own computers."""
        return cls(model, [test], test, loss, trusted=trusted)

    @classmethod
    def for_device(
        cls,
        model: Callable[[], nn.Module],
        data: Data,
        loss: Callable[[Tensor, Tensor], Tensor] = cross_entropy,
    ) -> Self:
        """Return the task of one device on its own computer."""
        return cls(model, [data], data, loss)


def examples_of(task: Task) -> list[Examples]:
    """Return each device's examples, and last the test set."""
    devices = [Examples(data, f"Task.devices[{index}]") for index, data in enumerate(task.devices)]
    return [*devices, Examples(task.test, "Task.test")]


def builtin_task(settings: Learning, devices: int, seed: int) -> Task:
    """Return the paper's task: an MLP on images of shape (1, rows, columns), scaled to [0, 1]."""
    train, test = load_images(settings)
    sizes = device_sizes(settings, devices, len(train.labels))
    rng = generator(seed, Stream.SPLIT)
    if settings.dirichlet_alpha is None:
        shares = balanced_split(train.labels, sizes, rng)
    else:
        shares = dirichlet_split(train.labels, sizes, settings.dirichlet_alpha, rng)
    classes = max(2, int(max(train.labels.max(), test.labels.max())) + 1)
    trusted = spare_examples(train.labels, shares, settings.trusted_examples, rng)
    return Task(
        model=partial(Mlp, train.pixels[0].size, settings.hidden_units, classes),
        devices=[_tensors(train, share) for share in shares],
        test=_tensors(test, np.arange(len(test.labels))),
        trusted=_tensors(train, trusted) if len(trusted) else None,
    )


def builtin_station_task(settings: Learning) -> Task:
    """Return the built-in task without a training example."""
    test = load_test_images(settings)
    classes = max(2, int(test.labels.max()) + 1)
    model = partial(Mlp, test.pixels[0].size, settings.hidden_units, classes)
    return Task.for_station(model, _tensors(test, np.arange(len(test.labels))))


def data_digest(parts: Sequence[Examples]) -> str:
    """Return a checksum of some data. Of a Dataset that makes its items, only the size counts."""
    checksum = 0
    for examples in parts:
        checksum = zlib.crc32(str(examples.size).encode(), checksum)
        for part in examples.tensors or ():
            checksum = zlib.crc32(
                part.reshape(-1).contiguous().view(torch.uint8).numpy().data, checksum
            )
    return f"{checksum:08x}"


def _tensors(images: Images, indices: IntArray) -> tuple[Tensor, Tensor]:
    pixels = torch.from_numpy(images.pixels[indices, None]).float().div_(255)
    return pixels, torch.from_numpy(images.labels[indices]).long()
