"""Calling a stage of the round. A built-in one and a user's go through the same door."""

import copy
import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..optimizer import Infeasible
from .config import Config
from .config.own import OwnStage
from .config.roles import value_of
from .errors import StageError, describe_failure
from .learning.state import ModelState

# What each stage keeps from round to round, by the stage's key.
Memories: TypeAlias = dict[str, dict[Any, Any]]

_DEEPEST = 16


def _storable(value: Any, depth: int = 0) -> Any:
    """Return a value as it will come back from a round file, or raise TypeError with its type."""
    if depth > _DEEPEST:
        raise TypeError(f"values nested more than {_DEEPEST} deep")
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | np.generic | complex):
        array = np.array(value, order="C")
        if array.dtype.kind in "biufc":
            return array if array.ndim else array[()]
    elif type(value) in (list, tuple):
        return type(value)(_storable(item, depth + 1) for item in value)
    elif type(value) is dict:
        return {_storable(k, depth + 1): _storable(v, depth + 1) for k, v in value.items()}
    raise TypeError(f"a {type(value).__name__}")


def _own_copy(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) else value


@dataclass(frozen=True)
class Stage:
    """A function in its place in the round.

    Attributes:
        key: The setting that chose it.
        name: That setting's value.
    """

    key: str
    name: str
    function: Callable[..., Any]

    @classmethod
    def of(cls, config: Config, key: str, built_in: Mapping[str, Callable[..., Any]]) -> "Stage":
        """Return the stage that a setting chooses, importing a user's if need be."""
        name = value_of(config, key)
        return cls(key, name, name.function(key) if isinstance(name, OwnStage) else built_in[name])

    @property
    def is_own(self) -> bool:
        """Whether the function is a user's."""
        return isinstance(self.name, OwnStage)

    def takes(self, parameter: str, after: int = 0) -> bool:
        """Return whether the function has a free parameter of this name, past the first few."""
        fixed = getattr(self.function, "keywords", ())
        return parameter in list(self.parameters)[after:] and parameter not in fixed

    @cached_property
    def parameters(self) -> Mapping[str, inspect.Parameter]:
        """The function's parameters, as far as Python can tell them."""
        with suppress(TypeError, ValueError):
            return dict(inspect.signature(self.function).parameters)
        return {}

    def __call__(self, memories: Memories, *arguments: Any, **offered: Any) -> Any:
        """Call the function, with those of `offered` that it has a parameter for.

        One that has a parameter `memory` gets its entry of `memories`, which it may change.
        """
        named = {name: value for name, value in offered.items() if self.takes(name, len(arguments))}
        if self.is_own:  # It may write into what it is given.
            arguments = tuple(map(_own_copy, arguments))
            named = {name: _own_copy(value) for name, value in named.items()}
        if self.takes("memory"):
            named["memory"] = copy.deepcopy(memories.get(self.key, {}))
        try:
            return self.function(*arguments, **named)
        except (Infeasible, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            raise self.fault(describe_failure(error)) from error
        finally:
            if "memory" in named:
                memories[self.key] = self._kept(named["memory"])

    def _kept(self, memory: dict[Any, Any]) -> dict[Any, Any]:
        try:
            return dict(_storable(memory))
        except TypeError as error:
            raise self.fault(
                f"put {error} into its memory, which a round file cannot hold. Keep numbers, "
                "text and NumPy arrays, in lists, tuples and dicts"
            ) from None

    def fault(self, what: str) -> StageError:
        """Return the error that names this stage."""
        return StageError(f"{self.key} = {self.name} {what}.")

    def check_finite(self, model: ModelState) -> None:
        """Refuse a model that a user's stage has blown up."""
        if self.is_own and not model.finite:
            raise self.fault("returned a step that takes the model past single precision")

    def parts(self, answer: Any, *names: str) -> tuple[Any, ...]:
        """Return the parts of an answer that must be a tuple of these."""
        if not isinstance(answer, tuple | list) or len(answer) != len(names):
            raise self.fault(f"returned {_described(answer)}, not ({', '.join(names)})")
        return tuple(answer)

    def numbers(self, name: str, value: Any, kind: type, *shape: int | None) -> NDArray[Any]:
        """Return part of an answer as finite floats or complex numbers. A size of None is any."""
        try:
            array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
        except (TypeError, ValueError, RuntimeError):
            array = np.array(None)
        if not np.can_cast(array.dtype, kind, "same_kind"):
            wanted = "real numbers" if kind is float else "numbers"
            raise self.fault(f"returned {_described(value)} as {name}, not {wanted}")
        if array.shape != shape and not (shape == (None,) and array.ndim == 1):
            wanted = "one of one axis" if shape == (None,) else str(shape)
            raise self.fault(f"returned {name} of shape {array.shape}, not {wanted}")
        if not np.isfinite(array).all():
            raise self.fault(f"returned NaN or infinity in {name}")
        return np.array(array, kind)


def _described(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"{value.dtype} of shape {value.shape}"
    if isinstance(value, tuple | list):
        return f"a {type(value).__name__} of {len(value)}"
    return "None" if value is None else f"a {type(value).__name__}"
