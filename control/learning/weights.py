"""A model's trainable parameters as one vector."""

from collections.abc import Iterable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ..errors import InputError
from .tensors import count_numbers, from_numbers, is_dense, to_numbers


class Weights:
    """Moves the trainable parameters to and from the vector, in the model's order, tied ones once.

    Attributes:
        parameters: Those that the model was built with.
    """

    def __init__(self, model: nn.Module) -> None:
        named = {n: p for n, p in model.named_parameters() if p.requires_grad and not is_lazy(p)}
        self.parameters: list[Tensor] = list(named.values())
        self._model, self._shapes = model, {name: p.shape for name, p in named.items()}
        self._names = {*self._by_name()}
        if not named:
            raise InputError("Task.model has no trainable parameters.")
        if not all(map(is_dense, self.parameters)):
            raise InputError("Task.model has sparse or expanded parameters. Make them dense.")
        self._start = _flatten(self.parameters)
        if np.isnan(self._start).any():
            raise InputError("Task.model starts with NaN in its trainable parameters.")
        # No step moves an infinite weight, as in a learned bias that is also a mask.
        finite = np.isfinite(self._start)
        self._moving = slice(None) if finite.all() else finite
        self.initial: NDArray[np.float32] = self._start[self._moving]

    @torch.no_grad()
    def write(self, vector: NDArray[np.float32]) -> None:
        """Give the parameters the vector's values."""
        rest = self._start.copy()
        rest[self._moving] = vector
        for parameter in self.parameters:
            count = count_numbers(parameter)
            parameter.copy_(from_numbers(rest[:count], parameter))
            rest = rest[count:]

    def read(self) -> NDArray[np.float32]:
        """Return the vector of the model, in which training may have replaced parameters."""
        return _flatten(self._in_their_places())[self._moving]

    def gradient(self) -> NDArray[np.float32]:
        """Return the parameters' gradients, laid out as the vector is."""
        parts = (torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters)
        return _flatten(parts)[self._moving]

    def added(self) -> list[str]:
        """Return the names of parameters that the model has gained since it was built."""
        known = {*map(id, self._in_their_places())}
        return [
            n for n, p in self._by_name().items() if n not in self._names and id(p) not in known
        ]

    def _by_name(self) -> dict[str, nn.Parameter]:
        return dict(self._model.named_parameters(remove_duplicate=False))

    def _in_their_places(self) -> list[Tensor]:
        now = self._by_name()
        present, found = {*map(id, now.values())}, list[Tensor]()
        for parameter, (name, shape) in zip(self.parameters, self._shapes.items(), strict=True):
            one = parameter if id(parameter) in present else now.get(name)
            if one is None or one.shape != shape:
                raise InputError(
                    f"Training has {'removed' if one is None else 'reshaped'} the parameter "
                    f"{name}. All devices must keep the parameters that Task.model() has."
                )
            found.append(one)
        return found


def _flatten(tensors: Iterable[Tensor]) -> NDArray[np.float32]:
    return torch.cat([to_numbers(one, torch.float32) for one in tensors]).cpu().numpy()
