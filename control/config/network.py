"""The settings of the network between the base station and devices on their own computers."""

from pathlib import Path
from typing import Any

from pydantic import field_validator

from ...firmware_ris.endpoints import checked_endpoint
from ...hil.declaring import Table, none_of, setting


def _setting(**field: Any) -> Any:
    return setting(none_of("network.endpoint", None), transmitted=False, resumable=True, **field)


class NetworkSettings(Table):
    """Devices on their own computers, each run by `airfl device`."""

    endpoint: str | None = setting(
        transmitted=False,
        resumable=True,
        default=None,
        description="The station binds it and devices connect. Unset: all run in one process.",
    )
    keys: Path | None = _setting(
        default=None, description="The folder of CURVE keys, which are needed off loopback."
    )
    join_s: float = _setting(
        default=60.0,
        gt=0,
        le=86_400,
        description="The wait for the next device as a run starts, or when none is left.",
    )
    train_s: float = _setting(
        default=120.0,
        gt=0,
        le=86_400,
        description="A device that trains for longer misses the round.",
    )
    timeout_s: float = _setting(
        default=5.0,
        ge=0.2,
        le=600,
        description="After this much silence a device mutes, or misses the round.",
    )
    scoring: bool = _setting(
        default=False,
        description="Devices also send their updates by wire, which gives mse_measured.",
    )

    @field_validator("endpoint")
    @classmethod
    def _names_a_port(cls, endpoint: str | None) -> str | None:
        if endpoint is None:
            return None
        try:
            checked = checked_endpoint(endpoint, binding=True, kind="network")
        except ValueError as error:
            raise ValueError(str(error).rstrip(".")) from None
        if checked.startswith("tcp") and checked.endswith(":*"):
            raise ValueError("it needs a port from 1 to 65535, which the devices connect to")
        return checked
