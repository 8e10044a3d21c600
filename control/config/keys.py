"""The settings by their dotted keys."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from .model import Config
from .own import OwnStage, looks_named


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _parts(argument)


def table_model(annotation: Any) -> type[BaseModel] | None:
    """Return the model of a field that is a table or a list of tables."""
    found = (t for t in _parts(annotation) if isinstance(t, type) and issubclass(t, BaseModel))
    return next(found, None)


def _fields(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    for name, field in model.model_fields.items():
        yield prefix + name, field
        if inner := table_model(field.annotation):
            yield from _fields(inner, f"{prefix}{name}.")


FIELDS = dict(_fields(Config))


def without_indices(key: str) -> str:
    """Return a key without its places in lists."""
    return re.sub(r"\[\d+\]|\.\d+(?=\.|$)", "", key)


def types_of(key: str) -> list[Any]:
    """Return the types and literal values that a key takes; none if it is no setting."""
    return list(_parts(FIELDS[key].annotation)) if key in FIELDS else []


def flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the dotted keys and values of nested tables."""
    for name, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _anchored(key: str, value: Any, folder: Path) -> Any:
    if isinstance(value, list | tuple) and any(isinstance(one, Mapping) for one in value):
        return [_anchored(key, one, folder) for one in value]
    if isinstance(value, Mapping):
        return {name: _anchored(f"{key}.{name}", one, folder) for name, one in value.items()}
    if isinstance(value, str | Path) and Path in types_of(without_indices(key)):
        return str(folder / os.path.expanduser(str(value).replace("\\", "/")))  # noqa: PTH111
    if looks_named(value) and OwnStage in types_of(key):
        return OwnStage.named(value, folder)
    return value


def anchored(changes: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return settings under dotted keys, with their paths and modules taken from `folder`."""
    return {key: _anchored(key, value, folder) for key, value in flattened(changes)}
