"""How a setting says when it has an effect, and what may change it after a run has begun."""

from dataclasses import dataclass
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field
from pydantic.fields import FieldInfo


class Table(BaseModel):
    """A table of settings: frozen, finite, and with no unknown key."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


@dataclass(frozen=True)
class Switch:
    """A condition on other settings. `a | b` holds if either does.

    Attributes:
        terms: Each is a dotted key, some values, and whether the key must have one of them.
    """

    terms: tuple[tuple[str, tuple[Any, ...], bool], ...]

    def __or__(self, other: "Switch") -> "Switch":
        return Switch(self.terms + other.terms)


def one_of(key: str, *values: Any) -> Switch:
    """Return the condition that a setting has one of these values."""
    return Switch(((key, values, True),))


def none_of(key: str, *values: Any) -> Switch:
    """Return the condition that a setting has none of these values."""
    return Switch(((key, values, False),))


@dataclass(frozen=True)
class Role:
    """What a setting does to a run. A table's `when` holds for all the settings in it.

    Attributes:
        when: It has an effect only while all of these hold.
        transmitted: It shapes what goes on the air, so a replay cannot change it. If it does so
            only at times, a replay takes it, and says where the air would differ.
        resumable: A resumed run may change it. A file that it names is then judged by content.
    """

    when: tuple[Switch, ...]
    transmitted: bool | Literal["at times"]
    resumable: bool


def setting(
    *when: Switch,
    transmitted: bool | Literal["at times"] = True,
    resumable: bool = False,
    **field: Any,
) -> Any:
    """Return a pydantic field, made from `field`, that carries its `Role`."""
    info = Field(**field)
    info.metadata.append(Role(when, transmitted, resumable))
    return info


def role_of(field: FieldInfo) -> Role:
    """Return what a field declared through `setting`."""
    return next(item for item in field.metadata if isinstance(item, Role))
