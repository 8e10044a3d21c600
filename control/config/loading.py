"""From a preset or a file, and changes to it, to checked settings."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from ...firmware_ris.textfiles import read_toml
from ..errors import InputError
from .model import Config

_PRESETS = Path(__file__).with_name("presets")


def preset_names() -> list[str]:
    """Return the names of the built-in presets."""
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def _types(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _types(argument)


def table_model(annotation: Any) -> type[BaseModel] | None:
    """Return the model of a field that is a table or a list of tables."""
    found = (t for t in _types(annotation) if isinstance(t, type) and issubclass(t, BaseModel))
    return next(found, None)


def _keys(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, field in model.model_fields.items():
        yield prefix + name, field.annotation
        if inner := table_model(field.annotation):
            yield from _keys(inner, f"{prefix}{name}.")


_KEYS = dict(_keys(Config))


def _without_indices(key: str) -> str:
    return re.sub(r"\[\d+\]|\.\d+(?=\.|$)", "", key)


def _parse_value(key: str, text: str) -> Any:
    """Read a value as TOML, but forgive the quotes and brackets that a shell eats."""
    types = list(_types(_KEYS.get(_without_indices(key))))
    if text.lower() in ("", "none", "null", "unset") and text not in types:
        return None
    for spelling in (text, text.lower(), f"[{text}]"):
        try:
            value = tomllib.loads(f"value = {spelling}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            continue
        if isinstance(value, str) or not (str in types or Path in types):
            return value
    return text


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Turn `KEY=VALUE` strings into a mapping from dotted keys to values."""
    changes = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(f"--set {assignment}: write KEY=VALUE, such as scene.devices=4.")
        changes[key] = _parse_value(key, text)
    return changes


def _assign(tree: dict[str, Any], key: str, value: Any, folder: Path) -> None:
    """Set a dotted key; None restores its default. A path is taken from `folder`."""
    if isinstance(value, Mapping) and value:
        for name, item in value.items():
            _assign(tree, f"{key}.{name}", item, folder)
        return
    if isinstance(value, bool) and key in _KEYS and bool not in _types(_KEYS[key]):
        raise InputError(f"{key} is {value}, but it is not a switch.")
    if isinstance(value, str | Path) and Path in _types(_KEYS.get(key)):
        value = str(folder / os.path.expanduser(str(value).replace("\\", "/")))  # noqa: PTH111
    *parents, last = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    node: Any = tree
    try:
        for part, following in zip(parents, [*parents, last][1:], strict=True):
            empty: Any = [] if following.isdigit() else {}
            if isinstance(node, list):
                node += [empty] * (int(part) == len(node))
                node = node[int(part)]
            else:
                node[part] = node.get(part) or empty
                node = node[part]
        if value is None and isinstance(node, dict) and _without_indices(key) in _KEYS:
            node.pop(last, None)
        elif value != {} or last not in node:
            node[int(last) if isinstance(node, list) else last] = value
    except (AttributeError, IndexError, TypeError, ValueError):
        raise InputError(f"{key} is not a setting: there is no such table or entry.") from None


def _read(source: str | os.PathLike[str]) -> dict[str, Any]:
    names = preset_names()
    path = _PRESETS / f"{source}.toml" if source in names else Path(source)
    if source not in names and not (path.suffix or path.exists()):
        raise InputError(f"{source} is neither a file nor a preset ({', '.join(names)}).")
    document = read_toml(path)
    if not document:
        raise InputError(f"{source} holds no settings. `airfl init` writes a file to start from.")
    base = document.pop("preset", None)
    if base is not None and base not in names:
        raise InputError(f"{source}: preset is {base!r}, but must be one of {', '.join(names)}.")
    tree = {} if base is None else _read(base)
    for key, value in document.items():
        _assign(tree, key, value, path.absolute().parent)
    return tree


def _explain(error: Any) -> str:
    key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in error["loc"]).lstrip(".")
    if error["type"] == "extra_forbidden":
        value = error["input"]
        while isinstance(value, dict) and len(value) == 1:
            ((name, value),) = value.items()
            key += f".{name}"
        plain = _without_indices(key).lower()
        near = [known for known in _KEYS if known.endswith("." + plain)]
        near = near or difflib.get_close_matches(plain, _KEYS, 1, 0.7)
        hint = f"Did you mean {near[0]}?" if near else "`airfl init` lists them all."
        return f"{key} is not a setting. {hint}"
    message = error["msg"].removeprefix("Value error, ")
    if error["type"] in ("value_error", "missing"):
        return f"{key}: {message}." if key else f"{message}."
    wanted = "it should be a table" if error["type"] == "model_type" else message
    wanted = wanted.replace("Input", "it").replace("a valid tuple", "a list, such as [0, 1]")
    return f"{key} is {repr(error['input'])[:80]}, but {wanted}."


def _checked(tree: dict[str, Any], changes: Mapping[str, Any], where: str) -> Config:
    for key, value in changes.items():
        _assign(tree, key, value, Path.cwd())
    try:
        return Config.model_validate(tree)
    except ValidationError as error:
        raise InputError(where + "\n".join(map(_explain, error.errors()[:10]))) from None


def load_config(
    source: str | os.PathLike[str] = "demo", overrides: Mapping[str, Any] | None = None
) -> Config:
    """Return the settings of a preset or a TOML file, changed by `overrides`.

    >>> load_config("paper", {"scene.devices": 4}).scene.devices
    4
    """
    where = "" if source in preset_names() else f"{source}: "
    return _checked(_read(source), overrides or {}, where)


def change_config(config: Config, overrides: Mapping[str, Any]) -> Config:
    """Return `config` with some dotted keys changed, checked again."""
    return _checked(config.model_dump(mode="json", exclude_unset=True), overrides, "")


def differences(old: Config, new: Config) -> dict[str, tuple[Any, Any]]:
    """Return the old and new value of each dotted key that differs."""

    def walk(before: Any, after: Any, key: str) -> Iterator[tuple[str, tuple[Any, Any]]]:
        if isinstance(before, dict) and isinstance(after, dict):
            for name in before:
                yield from walk(before[name], after[name], f"{key}.{name}".lstrip("."))
        elif before != after:
            yield key, (before, after)

    return dict(walk(old.model_dump(mode="json"), new.model_dump(mode="json"), ""))
