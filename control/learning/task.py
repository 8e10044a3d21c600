"""What the devices learn: a model, each device's data, and a test set."""

import os
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from ...dsp.arrays import IntArray
from ..config import Config, load_config
from ..config.learning import Learning
from ..errors import InputError
from .datasets import Images, load_images, load_test_images
from .examples import Collate, Data, Examples
from .mlp import Mlp
from .partition import balanced_split, device_sizes, dirichlet_split
from .seeding import Stream, generator, seeded_globals
from .spare import spare_examples

# The settings of the built-in task, and the part of it that each shapes.
_SHAPES = {
    "dataset": "devices",
    "data_dir": "devices",
    "images_per_device": "devices",
    "dirichlet_alpha": "devices",
    "hidden_units": "model",
    "trusted_examples": "trusted",
}


@dataclass(frozen=True, eq=False)
class Task:
    """A learning problem, shared among devices.

    A data set is a map-style torch Dataset of (input, target), or a pair of tensors (inputs,
    targets). The task classifies if each target is a class number, counted from 0, and the model
    gives scores of shape (batch, classes). With cross entropy, labels may also be soft, ignored or
    one for each word. Any other task, such as a regression, needs its own loss.

    Attributes:
        model: Takes no argument and returns the model. It is called with torch seeded from the
            run's seed.
        devices: One data set for each device. Their sizes weight the average.
        test: The data set on which the model is scored.
        loss: Maps (outputs, targets) to the number that training minimises.
        metric: Maps (outputs, targets) to a mean over the batch, which is reported for the test
            set. Unset: the accuracy, or the loss if there are no classes.
        train: `train(model, loader)` trains the model in place, or returns trained weights, for
            one device and round. It also gets those of `optimizer`, `loss`, `epochs`, `round` and
            `number` that it has a parameter for.
        trusted: A few examples that the base station holds, for a rule that consults them.
        collate: Makes a batch from a list of items, as a DataLoader's `collate_fn` does. It returns
            (inputs, targets), or a dict of the model's keyword arguments and "labels".
    """

    model: Callable[[], nn.Module]
    devices: Sequence[Data]
    test: Data
    loss: Callable[[Tensor, Tensor], Tensor] = cross_entropy
    metric: Callable[[Tensor, Tensor], Tensor | float] | None = None
    train: Callable[..., object] | None = field(default=None, kw_only=True)
    trusted: Data | None = field(default=None, kw_only=True)
    collate: Collate | None = field(default=None, kw_only=True)
    _origin: "_Origin | None" = field(default=None, kw_only=True, repr=False)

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
        functions = {"metric": "outputs, targets", "train": "model, loader", "collate": "items"}
        for name, arguments in functions.items():
            given = getattr(self, name)
            if given is not None and (isinstance(given, type) or not callable(given)):
                raise InputError(f"Task.{name} must be a function of ({arguments}).")
        if not isinstance(self.devices, Sequence) or not self.devices:
            raise InputError("Task.devices must be a list with one data set for each device.")
        object.__setattr__(self, "devices", tuple(self.devices))
        with seeded_globals(generator(0, Stream.CHECK)):
            for examples in examples_of(self, needs_classes(self)):
                next(examples.batches([torch.tensor([0, examples.size - 1])]))

    @classmethod
    def for_station(
        cls,
        model: Callable[[], nn.Module],
        test: Data,
        loss: Callable[[Tensor, Tensor], Tensor] = cross_entropy,
        *,
        metric: Callable[[Tensor, Tensor], Tensor | float] | None = None,
        trusted: Data | None = None,
        collate: Collate | None = None,
    ) -> Self:
        """Return the task of a station whose devices are on their own computers."""
        return cls(model, [test], test, loss, metric, trusted=trusted, collate=collate)

    @classmethod
    def for_device(
        cls,
        model: Callable[[], nn.Module],
        data: Data,
        loss: Callable[[Tensor, Tensor], Tensor] = cross_entropy,
        *,
        train: Callable[..., object] | None = None,
        collate: Collate | None = None,
    ) -> Self:
        """Return the task of one device on its own computer."""
        return cls(model, [data], data, loss, train=train, collate=collate)


@dataclass(frozen=True)
class _Origin:
    """The built-in task that a task was copied from, and the settings that made it."""

    task: Task
    settings: Learning


def unused_settings(task: Task, settings: Learning) -> list[str]:
    """Return the names of the settings of the built-in task that have not shaped this one."""
    origin, unused = task._origin, []
    for name, part in _SHAPES.items():
        kept = origin is not None and getattr(task, part) is getattr(origin.task, part)
        if not (origin and kept and getattr(settings, name) == getattr(origin.settings, name)):
            unused.append(name)
    return unused


def needs_classes(task: Task) -> bool:
    """Return whether the loss is one that takes nothing but class labels."""
    return task.loss is cross_entropy or isinstance(task.loss, nn.CrossEntropyLoss | nn.NLLLoss)


def examples_of(task: Task, classes: bool = True) -> list[Examples]:
    """Return each device's examples, and last the test set."""
    named = {f"Task.devices[{index}]": data for index, data in enumerate(task.devices)}
    named["Task.test"] = task.test
    return [Examples(data, name, classes, task.collate) for name, data in named.items()]


def image_task(settings: Learning, devices: int, seed: int) -> Task:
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


def builtin_task(config: Config | str | os.PathLike[str] = "demo") -> Task:
    """Return the model and the data that a run with these settings uses when it is given no task.

    Change a part of it with `dataclasses.replace`, as in `replace(task, train=my_training)`.

    Args:
        config: Settings, a preset's name or a TOML file.
    """
    settings = config if isinstance(config, Config) else load_config(config)
    task = image_task(settings.learning, settings.scene.devices, settings.seed)
    return replace(task, _origin=_Origin(task, settings.learning))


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
