"""Walking the objects that a user's model or function holds."""

import sys
import sysconfig
import weakref
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from torch import Tensor
from torch.utils.data import Dataset

_ATOMS = (type(None), int, float, complex, str, bytes, *weakref.ProxyTypes)
_PLAIN_BASES = {"builtins", "abc", "typing", "types", "argparse", "collections", "collections.abc"}
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def is_plain(thing: object) -> bool:
    """Return whether an object's attributes are just data, unlike a thread's or a logger's."""
    kind: type = type(thing)
    return _has_plain_instances(kind)


@lru_cache(maxsize=1024)
def _has_plain_instances(kind: type) -> bool:
    if issubclass(kind, type | ModuleType | Dataset):
        return False
    modules = {str(base.__module__) for base in kind.__mro__} - _PLAIN_BASES
    return not any(name.partition(".")[0] in sys.stdlib_module_names for name in modules)


def is_users(module: object) -> bool:
    """Return whether the module of this name is neither airfl's nor an installed library's."""
    name = str(module)
    if name.partition(".")[0] in (*sys.stdlib_module_names, "airfl"):
        return False
    return not str(getattr(sys.modules.get(name), "__file__", "")).startswith(_LIBRARIES)


def _names(code: CodeType) -> set[str]:
    inner = (_names(one) for one in code.co_consts if isinstance(one, CodeType))
    return set(code.co_names).union(*inner)


def variables_of(function: FunctionType) -> Iterator[tuple[dict[str, Any], str]]:
    """Yield each global variable that a user's function names, with the namespace that has it."""
    if not is_users(function.__globals__.get("__name__")):
        return
    names, own = _names(function.__code__), function.__globals__
    modules = (one for name in names if isinstance(one := own.get(name), ModuleType))
    for space in (own, *(vars(one) for one in modules if is_users(one.__name__))):
        yield from ((space, name) for name in sorted(names) if name in space)


def slots_of(thing: object) -> list[str]:
    """Return the names of the attributes that an object has outside a `__dict__`."""
    declared = (vars(base).get("__slots__", ()) for base in type(thing).__mro__)
    names = [name for one in declared for name in ([one] if isinstance(one, str) else one)]
    return [name for name in names if not name.startswith("__") and hasattr(thing, name)]


def _held(thing: Any) -> Iterator[object]:
    if isinstance(thing, dict):
        yield from dict.values(thing)
    elif isinstance(thing, list | tuple | set | frozenset | deque):
        yield from thing
    elif isinstance(thing, partial):
        yield from (thing.func, thing.args, thing.keywords)
    elif isinstance(thing, MethodType):
        yield from (thing.__self__, thing.__func__)
        return
    elif isinstance(thing, Tensor):
        yield thing._backward_hooks
    if is_plain(thing):
        with suppress(TypeError):
            yield vars(thing)
        yield from (getattr(thing, name) for name in slots_of(thing))


def _named_by_code(thing: Any) -> Iterator[object]:
    if isinstance(thing, FunctionType):
        yield from (thing.__closure__, thing.__defaults__, thing.__kwdefaults__)
        yield from (space[name] for space, name in variables_of(thing))
    elif isinstance(thing, CellType):
        with suppress(ValueError):  # It is empty.
            yield thing.cell_contents
    elif isinstance(thing, type) and is_users(thing.__module__):
        yield from (one for name, one in vars(thing).items() if not name.startswith("__dataclass"))
        yield from thing.__bases__
    elif is_plain(thing):
        yield type(thing)


def reachable(root: object, through_code: bool = False, skip: Collection[int] = ()) -> list[Any]:
    """Return an object and all that it holds, at any depth.

    Args:
        through_code: Also take what functions and classes keep in closures and variables.
        skip: The ids of objects to leave out, with what only they hold.
    """
    found: dict[int, object] = {}
    waiting: list[Iterable[object]] = [[root]]
    while waiting:
        for thing in waiting.pop():
            if issubclass(type(thing), _ATOMS) or id(thing) in found or id(thing) in skip:
                continue
            found[id(thing)] = thing
            waiting += [_held(thing), _named_by_code(thing) if through_code else ()]
    return list(found.values())
