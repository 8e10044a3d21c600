"""Work and its outcome as bytes, for a process that may not have the user's code.

What Python, airfl or an installed package defines travels by name. What a script, a notebook or a
user's own module defines travels by value, with the globals that it uses as they stand now.
"""

import io
import logging
import pickle
import sys
import sysconfig
import threading
import traceback
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, lru_cache
from importlib import metadata
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from ..errors import InputError

_AIRFL = __name__.partition(".")[0]
_REGISTRY = threading.RLock()  # cloudpickle has one list of modules for the whole process.
_Cached = type(cache(abs))


@cache
def _installed_in(folder: Path) -> set[str]:
    """Return the names of the packages that an installer put into a folder."""
    records = (one.read_text("RECORD") or "" for one in metadata.distributions(path=[str(folder)]))
    lines = (line for record in records for line in record.splitlines())
    return {line.partition("/")[0].partition(".")[0] for line in lines}


@cache
def _is_users_source(name: str, place: str) -> bool:
    path, top = Path(place).resolve(), name.partition(".")[0]
    if top == _AIRFL or {"site-packages", "dist-packages"} & set(path.parts):
        return False
    if path.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve()):
        return False
    roots = [
        parent.parent for parent in (path.with_suffix(""), *path.parents) if parent.name == top
    ]
    return (path.suffix == ".py" or path.is_dir()) and not any(
        top in _installed_in(root) for root in roots
    )


def _is_users(module: ModuleType) -> bool:
    names = vars(module)
    place = names.get("__file__") or next(iter(names.get("__path__") or ()), None)
    return isinstance(place, str) and _is_users_source(module.__name__, place)


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return lru_cache(**options)(function)


class _ByValue(cloudpickle.Pickler):  # type: ignore[misc]
    """Marks each of the user's modules to be sent by value when it meets it, until `undo` ends."""

    def __init__(self, file: io.BytesIO, undo: ExitStack) -> None:
        super().__init__(file)
        self._undo = undo

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ModuleType) and _is_users(value):
            # Its names follow as state, so that modules may import each other.
            names = {key: one for key, one in vars(value).items() if key != "__builtins__"}
            return ModuleType, (value.__name__,), names
        if isinstance(value, type | FunctionType | _Cached):
            home = sys.modules.get(value.__module__)
            if home is not None and (home.__name__ == "__main__" or _is_users(home)):
                if isinstance(value, _Cached):
                    return _cached, (value.__wrapped__, value.cache_parameters())
                if home.__name__ not in cloudpickle.list_registry_pickle_by_value():
                    cloudpickle.register_pickle_by_value(home)
                    self._undo.callback(cloudpickle.unregister_pickle_by_value, home)
        return super().reducer_override(value)


@cache
def _say_once(message: str) -> None:
    logging.getLogger(__name__).warning(message)


def pack(function: Callable[[Any], Any], item: Any) -> bytes:
    """Return a request for `answer`."""
    with _REGISTRY:
        try:
            with ExitStack() as undo, io.BytesIO() as file:
                _ByValue(file, undo).dump((function, item))
                return file.getvalue()
        except Exception as error:
            cause = error
        try:
            request: bytes = cloudpickle.dumps((function, item))
        except Exception as error:
            raise InputError(
                f"The work cannot be sent to workers: {error}. A function, model or data set "
                "holds something that exists only in this process, such as an open file or a "
                "lock. Make that inside the function that uses it, or use one worker."
            ) from None
    _say_once(
        f"Your own modules cannot be sent to the workers ({cause}), so each worker imports them "
        "afresh, without any changes that this process made to their variables."
    )
    return request


def _unpacked(request: bytes) -> Any:
    try:
        return pickle.loads(request)
    except Exception as error:
        raise InputError(
            f"A worker cannot load the work that it was sent: {error}. Every worker needs the "
            "same releases of Python, airfl and the packages that your code imports."
        ) from None


def _failure(error: Exception) -> bytes:
    error.add_note(f"In a worker:\n{traceback.format_exc()}")
    try:
        reply: bytes = cloudpickle.dumps((None, error))
        pickle.loads(reply)
    except Exception:  # Not every exception can be rebuilt from its arguments.
        plain = RuntimeError(str(error))
        kept = ("exit_status", "__notes__")
        vars(plain).update({key: getattr(error, key) for key in kept if hasattr(error, key)})
        reply = pickle.dumps((None, plain))
    return reply


def answer(request: bytes) -> bytes:
    """Do the work in a request, and return a reply for `outcome`."""
    try:
        function, item = _unpacked(request)
        result = function(item)
    except Exception as error:
        return _failure(error)
    try:
        reply: bytes = cloudpickle.dumps((result, None))
    except Exception as error:
        return _failure(InputError(f"A worker cannot send its result back: {error}."))
    return reply


def outcome(reply: bytes) -> Any:
    """Return the result in a reply, or raise what the work raised."""
    result, error = pickle.loads(reply)
    if error is not None:
        raise error
    return result
