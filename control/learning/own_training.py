"""A task's own `train`: what it is given, what it returns, and the state that it keeps."""

import inspect
import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import InputError
from ..messages.findings import Code, Finding
from .building import blamed
from .reaching import reachable
from .snapshot import Snapshot
from .task import Task


def parameters_of(train: Callable[..., object]) -> set[str]:
    """Return the names of a training function's parameters after the model and the loader."""
    with suppress(TypeError, ValueError):
        return {*list(inspect.signature(train).parameters)[2:]} - {*getattr(train, "keywords", ())}
    return set()


def _as_weights(answer: object, model: nn.Module) -> Mapping[str, Any] | None:
    """Return the named weights that a model, a state_dict, arrays or a vector stand for."""
    entries = model.state_dict()
    if isinstance(answer, nn.Module):
        if {*map(id, answer.parameters())} & {*map(id, model.parameters())}:
            return None  # It wraps the model, as Opacus and torch.compile do.
        if answer.state_dict().keys() != entries.keys():
            raise InputError("Task.train returned another model. Train the one that it is given.")
        return answer.state_dict()
    if isinstance(answer, Mapping):
        named = [one for name, one in answer.items() if name in entries]
        return answer if any(isinstance(one, Tensor | np.ndarray) for one in named) else None
    trainable = {name: one for name, one in model.named_parameters() if one.requires_grad}
    counts = [one.numel() for one in trainable.values()]
    if isinstance(answer, Tensor | np.ndarray) and answer.shape == (sum(counts),):
        parts = zip(trainable.items(), torch.as_tensor(answer).split(counts), strict=True)
        return {name: values.view(one.shape) for (name, one), values in parts}
    if isinstance(answer, list | tuple):
        for own in (entries, dict(model.named_parameters()), trainable):
            shapes = [getattr(one, "shape", None) for one in own.values()]
            if [getattr(one, "shape", ()) for one in answer] == shapes:
                return dict(zip(own, answer, strict=True))
    return None


def returned_weights(answer: object, model: nn.Module) -> dict[str, Tensor] | None:
    """Return the weights in what `train` returned, be they alone or beside a loss or a count."""
    for one in (answer, *(answer[:4] if isinstance(answer, list | tuple) else ())):
        if (found := _as_weights(one, model)) is not None:
            arrays = {k: v for k, v in found.items() if isinstance(v, Tensor | np.ndarray)}
            return {name: torch.as_tensor(value).detach() for name, value in arrays.items()}
    return None


def take_answer(answer: object, model: nn.Module, trained_in_place: bool) -> list[Finding]:
    """Give the model the weights that `train` returned, unless it has itself been trained."""
    weights, own = returned_weights(answer, model), model.state_dict()
    if weights is None:
        return [] if trained_in_place else [Code.NOT_TRAINED()]
    if trained_in_place:
        pairs = ((one.cpu(), own[name].cpu()) for name, one in weights.items() if name in own)
        agree = all(a.shape == b.shape and torch.equal(a.to(b.dtype), b) for a, b in pairs)
        return [] if agree else [Code.RETURNED_UNUSED()]
    with blamed("Task.train returned weights that do not fit the model"):
        if unknown := model.load_state_dict(weights, strict=False).unexpected_keys:
            raise ValueError(f"it has no {unknown[0]}")
    return []


class TrainingState:
    """What `train` keeps between calls: in its closure, its object or global variables.

    The error-free twin and the trusted examples are trained by the same function as the devices.
    Each of them has its own version of that state, which is swapped in while it trains.
    The model and the task's data are no part of it.
    """

    def __init__(self, task: Task, model: nn.Module) -> None:
        others = reachable([model, task.devices, task.test, task.trusted])
        self._train, self._skip = task.train, {id(one): one for one in others}
        self._first = self._snapshot()
        self._versions: dict[str, Snapshot] = {}
        self._as_left: Snapshot | None = None

    def _things(self) -> list[Any]:
        return reachable(self._train, through_code=True, skip=self._skip)

    def _snapshot(self) -> Snapshot:
        return Snapshot(self._things(), variables=True)

    def findings(self) -> list[Finding]:
        """Return a finding if some of the state cannot be swapped."""
        iterators = (one for one in self._things() if isinstance(one, Iterator))
        kinds = [type(one).__name__ for one in iterators if not isinstance(one, io.IOBase)]
        return [Code.SHARED_STATE(kind=kinds[0])] if kinds else []

    def resume(self) -> None:
        """Call before a device trains. What the program has changed since holds for all."""
        if self._as_left is not None:
            changed, self._as_left = self._as_left.changed(), None
            for version in (self._first, *self._versions.values()):
                version.forget(changed)

    @contextmanager
    def version(self, name: str) -> Iterator[None]:
        """Let `train` see, and change, only the state of that name."""
        self.resume()
        devices = self._snapshot()
        self._versions.get(name, self._first).restore()
        try:
            yield
        finally:
            self._versions[name] = self._snapshot()
            devices.restore()
            self._as_left = devices
