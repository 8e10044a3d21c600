"""A digest of a user's function, so that stored results are never passed off as a changed one's."""

import hashlib
import sys
import sysconfig
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from .model import Config
from .roles import own_stages

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PLAIN = (str, bytes, int, float, complex, Path, type(None))
_DEEPEST = 40


def _is_users(module_name: str | None) -> bool:
    name = module_name or ""
    if name.partition(".")[0] in ("airfl", *sys.builtin_module_names):
        return False
    file = getattr(sys.modules.get(name), "__file__", None)
    return name == "__main__" or not (file or "").startswith(_LIBRARIES)


def _names(code: CodeType) -> set[str]:
    inner = (_names(one) for one in code.co_consts if isinstance(one, CodeType))
    return set(code.co_names).union(*inner)


def _of_function(function: FunctionType) -> list[Any]:
    parts: list[Any] = [function.__code__, function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # An empty cell.
            parts.append(cell.cell_contents)
    if _is_users(function.__module__):
        names = sorted(_names(function.__code__))
        parts += [function.__globals__[name] for name in names if name in function.__globals__]
    return parts


def _parts(thing: Any) -> list[Any]:
    """Return what decides how something behaves. Line numbers and addresses do not."""
    if isinstance(thing, CodeType):
        return [thing.co_code, thing.co_names, thing.co_consts]
    if isinstance(thing, FunctionType):
        return _of_function(thing)
    if isinstance(thing, ModuleType | type):
        users = _is_users(thing.__name__ if isinstance(thing, ModuleType) else thing.__module__)
        members = vars(thing).items() if users else ()
        own = [one for one in members if one[0] in ("__call__", "__init__") or one[0][:2] != "__"]
        return [own, getattr(thing, "__bases__", ())] if users else [thing.__name__]
    if isinstance(thing, dict):
        return list(thing.items())
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, set | frozenset):
        return sorted(map(fingerprint, thing))
    with suppress(Exception):  # A user's object can raise anything.
        if wrapped := getattr(thing, "__wrapped__", None) or getattr(thing, "fget", None):
            return [wrapped]
        if hasattr(thing, "detach"):
            return [thing.detach().cpu().numpy()]
        reduced = thing.__reduce_ex__(4)
        return [type(thing), *reduced[1:3], *(list(items or ()) for items in reduced[3:5])]
    return [type(thing)]


def fingerprint(function: Any) -> str:
    """Return a digest of a function's code, and of the user's code and values that it names."""
    digest, seen = hashlib.sha256(), {}

    def add(thing: Any, depth: int) -> None:
        if isinstance(thing, _PLAIN):
            digest.update(thing if isinstance(thing, bytes) else ascii(thing).encode())
        elif depth < _DEEPEST and id(thing) not in seen:
            seen[id(thing)] = thing  # Holding it keeps its id from being used again.
            for part in _parts(thing):
                add(part, depth + 1)
            if isinstance(thing, tuple):  # Whether equal tuples are one object is chance.
                del seen[id(thing)]
        digest.update(b"\0")

    add(function, 0)
    return digest.hexdigest()[:24]


def fingerprints(config: Config) -> dict[str, str]:
    """Return the fingerprint of each of the user's stages, by key. This imports them."""
    return {key: fingerprint(stage.function(key)) for key, stage in own_stages(config).items()}
