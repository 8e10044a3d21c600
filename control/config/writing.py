"""Settings as commented TOML."""

import json
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel
from pydantic_core import PydanticSerializationError

from ..errors import InputError
from .keys import table_model
from .model import Config


def _value(value: Any) -> str:
    # JSON's strings, numbers, booleans and lists are TOML's too, but for one control character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _table(section: BaseModel, prefix: str) -> Iterator[str]:
    values = section.model_dump(mode="json")
    fields = type(section).model_fields
    for name, field in fields.items():
        if table_model(field.annotation) is None:
            yield f"# {field.description}"
            yield f"# {name} =" if values[name] is None else f"{name} = {_value(values[name])}"
    for name, field in fields.items():
        inner, key = getattr(section, name), prefix + name
        if table_model(field.annotation) is None or inner is None:
            continue
        if isinstance(inner, BaseModel) and not inner.model_dump(exclude_none=True):
            continue
        for table in inner if isinstance(inner, tuple) else [inner]:
            yield ""
            yield f"# {field.description or (table.__doc__ or '').splitlines()[0]}"
            yield f"[[{key}]]" if isinstance(inner, tuple) else f"[{key}]"
            yield from _table(table, f"{key}.")


def dump_config(config: Config) -> str:
    """Return every setting as TOML, each under a comment that says what it means."""
    try:
        return "\n".join(_table(config, "")).encode().decode() + "\n"
    except (UnicodeError, PydanticSerializationError):
        raise InputError(
            "A path in the settings is not valid UTF-8, so a TOML file cannot hold it. Rename the "
            "file or its folder."
        ) from None
