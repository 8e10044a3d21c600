"""A few trial steps before a run. They show what training does to a model's buffers, and let a bad
task fail before any radio work."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from ..config.learning import Learning
from .building import blamed
from .examples import Examples
from .feeding import Feed, no_broadcasting
from .loading import batched
from .optimisers import PlainSgd, check_gradients


def _first_groups(devices: Sequence[Examples], size: int) -> list[tuple[Examples, Tensor]]:
    """Return the first batch of each device, and at least two batches."""
    firsts = [(one, batched(torch.arange(one.size), size)[0]) for one in devices]
    return firsts * (2 if len(firsts) == 1 else 1)


def built_in_steps(
    feed: Feed, parameters: list[Tensor], devices: Sequence[Examples], settings: Learning
) -> Iterator[None]:
    """Take a step of SGD on each device's data, and pause after each."""
    optimiser = PlainSgd(parameters, settings.learning_rate)
    for examples, group in _first_groups(devices, settings.batch_size):
        what = f"Training fails on a batch of {len(group)} from {examples.name}"
        with blamed(what), no_broadcasting():
            feed.descend(feed.batches(examples, [group]), optimiser)
        yield
    check_gradients(parameters, settings)


def stand_in_steps(
    feed: Feed, parameters: list[Tensor], devices: Sequence[Examples], settings: Learning
) -> Iterator[None]:
    """Do to the model what any training would, without calling a task's own `train` or its loss."""
    for examples, group in _first_groups(devices, settings.batch_size):
        inputs, _ = next(feed.batches(examples, [group]))
        with torch.no_grad():
            with suppress(Exception):  # Its own training may call the model in another way.
                feed.outputs(inputs)
            for parameter in parameters:
                parameter.add_(1e-3)  # A moving average of it then moves too.
        yield
