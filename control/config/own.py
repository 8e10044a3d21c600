"""A user's function as the value of a setting, and finding it from its name."""

import hashlib
import importlib
import importlib.machinery
import importlib.util
import re
import sys
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, Self, get_args

from pydantic import ValidationInfo
from pydantic_core import CoreSchema, PydanticCustomError, core_schema

from ..errors import InputError, describe_failure

RECORDED = {"recorded": True}  # The validation context of settings that the user did not just give.
_SCHEME_KEY = "payload.scheme"
_NAME = re.compile(r"[^\s:/\\]+:[^\s:]+")


class OwnStage(str):
    """A stage of the user's own. As text, which is all that is ever stored, it is `module:name`.

    Attributes:
        folder: Where its module is looked for before Python's path.
        recorded: The name was read from a trace or a run's folder, so it is never imported.
    """

    folder: Path | None = None
    recorded = False
    _function: Any = None

    @classmethod
    def named(cls, name: str, folder: Path | None, recorded: bool = False) -> Self:
        stage = cls(name)
        stage.folder, stage.recorded = folder, recorded
        return stage

    @classmethod
    def of(cls, function: Any) -> Self:
        inner = function
        while isinstance(inner, partial):
            inner = inner.func
        inner = inner if hasattr(inner, "__qualname__") else type(inner)
        stage = cls(f"{getattr(inner, '__module__', None) or 'builtins'}:{inner.__qualname__}")
        stage._function = function
        return stage

    def function(self, key: str) -> Any:
        """Return the function or scheme, importing its module if need be. `key` is its setting."""
        if self.recorded:
            raise InputError(
                f"The run was made with {key} = {self}, and airfl runs no code that only a run's "
                f"folder names. If you trust it, name it again, as in --set {key}={self}"
            )
        if self._function is None:
            self._function = _find(key, self)
        if isinstance(self._function, type):
            self._function = _instance(key, self, self._function)
        return self._function


def _beside(top: str, folder: Path) -> str:
    """Return the name under which a module of `folder` is loaded; `top` if there is none.

    It gets a name of its own, or it would be confused with another folder's module of that name,
    with its own earlier version, or with one of Python's.
    """
    importlib.invalidate_caches()
    found = importlib.machinery.PathFinder.find_spec(top, [str(folder)])
    if found is not None and str(folder) not in sys.path:
        sys.path.append(str(folder))  # For the neighbours that it imports.
    if found is None or found.origin is None:
        return top
    path = Path(found.origin)
    if getattr(sys.modules.get(top), "__file__", None) == found.origin:
        return top
    alias = f"{top}_{hashlib.sha256(bytes(path) + path.read_bytes()).hexdigest()[:12]}"
    if alias not in sys.modules:
        spec = importlib.util.spec_from_file_location(alias, path)
        assert spec is not None
        assert spec.loader is not None
        sys.modules[alias] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[alias])
        except BaseException:
            del sys.modules[alias]
            raise
    return alias


def _import(name: str, folder: Path | None) -> ModuleType:
    top, dot, rest = name.removesuffix(".py").partition(".")
    own = top if folder is None or top == "__main__" else _beside(top, folder)
    return importlib.import_module(own + dot + rest)


def has_both_ends(value: object) -> bool:
    """Return whether a value is a scheme with `encode` and `decode`, or the class of one.

    An object that can be called, such as an autoencoder, is a function unless it says whether it
    is `coherent`.
    """
    ends = all(callable(getattr(value, name, None)) for name in ("encode", "decode"))
    return ends and (isinstance(value, type) or not callable(value) or hasattr(value, "coherent"))


def is_stage(value: object, schemes: bool = True) -> bool:
    """Return whether a value is a function or, if those count, a scheme with both ends."""
    return (callable(value) and not isinstance(value, type)) or (schemes and has_both_ends(value))


def _instance(key: str, stage: OwnStage, scheme: type) -> object:
    try:
        return scheme()
    except (Exception, SystemExit) as error:
        cause = describe_failure(error)
        raise InputError(f"{key} is the class {stage}, but making one {cause}.") from error


def _find(key: str, stage: OwnStage) -> object:
    module_name, _, name = stage.partition(":")
    try:
        module = _import(module_name, stage.folder)
    except (Exception, SystemExit) as error:
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        if missing and f"{module_name}.".startswith(f"{missing}."):
            beside = f" in {stage.folder} or" if stage.folder else ""
            cause = f"there is no module {module_name}{beside} on Python's path"
        else:
            cause = f"importing {module_name} {describe_failure(error)}"
        raise InputError(f"{key} is {stage}, but {cause}.") from error
    found: object = module
    for part in name.split("."):
        found = getattr(found, part, None)
    if not is_stage(found, schemes=key == _SCHEME_KEY):
        where = getattr(module, "__file__", module_name)
        scheme = ", nor an object of that name with encode and decode" * (key == _SCHEME_KEY)
        raise InputError(f"{key} is {stage}, but {where} has no function {name}{scheme}.")
    return found


def looks_named(value: object) -> bool:
    """Return whether a value is plain text of the form `module:name`."""
    return type(value) is str and _NAME.fullmatch(value) is not None


class Replaceable:
    """Marks a setting of the type `Literal[...] | OwnStage`, which also takes a function."""

    schemes = False

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, _handler: Any) -> CoreSchema:
        choices = get_args(get_args(source)[0])

        def check(value: Any, info: ValidationInfo) -> Any:
            if is_stage(value, cls.schemes):
                return OwnStage.of(value)
            if looks_named(value):
                return OwnStage.named(value, None, info.context == RECORDED)
            if isinstance(value, OwnStage) or (isinstance(value, str) and value in choices):
                return value
            built_in = f"{', '.join(map(repr, choices[:-1]))} or {choices[-1]!r}"
            own = f"a function of your own{' or an object with encode and decode' * cls.schemes}"
            raise PydanticCustomError(
                "stage", f"Input should be {built_in}, or {own} as 'module:name'"
            )

        as_text = core_schema.plain_serializer_function_ser_schema(str, when_used="json")
        return core_schema.with_info_plain_validator_function(check, serialization=as_text)

    @classmethod
    def __get_pydantic_json_schema__(cls, _schema: CoreSchema, _handler: Any) -> dict[str, str]:
        return {"type": "string"}


class ReplaceableScheme(Replaceable):
    """Marks one that also takes an object with `encode` and `decode`."""

    schemes = True
