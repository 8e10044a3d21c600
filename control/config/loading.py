"""From a preset or a file, and changes to it, to checked settings."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ...firmware_ris.textfiles import read_toml
from ..errors import InputError
from .keys import FIELDS, anchored, flattened, types_of, without_indices
from .model import Config
from .own import RECORDED, OwnStage
from .roles import own_stages

_PRESETS = Path(__file__).with_name("presets")


def preset_names() -> list[str]:
    """Return the names of the built-in presets."""
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def _parse_value(key: str, text: str) -> Any:
    """Read a value as TOML, but forgive the quotes and brackets that a shell eats."""
    types = types_of(without_indices(key))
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


def _assign(tree: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key; None restores its default."""
    if isinstance(value, bool) and key in FIELDS and bool not in types_of(key):
        raise InputError(f"{key} is {value}, but it is not a switch.")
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
        if value is None and isinstance(node, dict) and without_indices(key) in FIELDS:
            node.pop(last, None)
        elif value != {} or last not in node:
            node[int(last) if isinstance(node, list) else last] = value
    except (AttributeError, IndexError, TypeError, ValueError):
        raise InputError(f"{key} is not a setting: there is no such table or entry.") from None


def _read(source: str | os.PathLike[str], recorded: bool = False) -> dict[str, Any]:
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
    for key, value in anchored(document, path.absolute().parent).items():
        if recorded and isinstance(value, OwnStage):
            value = OwnStage.named(value, None, recorded=True)
        _assign(tree, key, value)
    return tree


def _explain(error: Any) -> str:
    key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in error["loc"]).lstrip(".")
    if error["type"] == "extra_forbidden":
        value = error["input"]
        while isinstance(value, dict) and len(value) == 1:
            ((name, value),) = value.items()
            key += f".{name}"
        plain = without_indices(key).lower()
        near = [known for known in FIELDS if known.endswith("." + plain)]
        near = near or difflib.get_close_matches(plain, FIELDS, 1, 0.7)
        hint = f"Did you mean {near[0]}?" if near else "`airfl init` lists them all."
        return f"{key} is not a setting. {hint}"
    message = error["msg"].removeprefix("Value error, ")
    if error["type"] in ("value_error", "missing"):
        return f"{key}: {message}." if key else f"{message}."
    wanted = "it should be a table" if error["type"] == "model_type" else message
    wanted = wanted.replace("Input", "it").replace("a valid tuple", "a list, such as [0, 1]")
    return f"{key} is {repr(error['input'])[:80]}, but {wanted}."


def _checked(
    tree: dict[str, Any], changes: Mapping[str, Any], where: str, recorded: bool = False
) -> Config:
    for key, value in anchored(changes, Path.cwd()).items():
        _assign(tree, key, value)
    try:
        return as_recorded(tree) if recorded else Config.model_validate(tree)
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


def with_stored_defaults(stored: dict[str, Any]) -> dict[str, Any]:
    """Return all the settings of a run. One that names no `receiver.unbiased` had a biased step."""
    return stored | {"receiver": {"unbiased": False} | stored.get("receiver", {})}


def load_recorded(path: Path, overrides: Mapping[str, Any] | None = None) -> Config:
    """Return the settings that a run's folder holds. No stage that they name will be imported."""
    tree = with_stored_defaults(_read(path, recorded=True))
    return _checked(tree, overrides or {}, f"{path}: ", recorded=True)


def as_recorded(tree: Any) -> Config:
    """Return the settings that a trace holds. No stage that they name will be imported."""
    return Config.model_validate(tree, context=RECORDED)


def change_config(config: Config, overrides: Mapping[str, Any], recorded: bool = False) -> Config:
    """Return `config` with some dotted keys changed, checked again."""
    tree = config.model_dump(mode="json", exclude_unset=True)
    for key, stage in own_stages(config).items():
        _assign(tree, key, stage)
    return _checked(tree, overrides, "", recorded)


def differences(old: Config, new: Config) -> dict[str, tuple[Any, Any]]:
    """Return the old and new value of each dotted key that differs."""
    before, after = (dict(flattened(one.model_dump(mode="json"))) for one in (old, new))
    pairs = {key: (before.get(key), after.get(key)) for key in before | after}
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}
