"""What stages and the tracker remember, in a round file: a tree in JSON, and arrays beside it."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ...dsp.channel.prediction import Motion
from ...dsp.channel.quasi_static import QuasiStaticChannel
from ..messages.link import AmplifierState, Conditions, LinkState
from ..messages.records import ChannelHistory
from .storage import Hdf5, TraceError

_SEQUENCES = {"list": list, "tuple": tuple}


def memory_datasets(group: str, memories: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the datasets that hold some memories; none if they are empty."""
    arrays: dict[str, Any] = {}

    def pack(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            arrays[f"{group}/{len(arrays)}"] = value
            return {"array": [len(arrays) - 1, value.ndim]}
        if isinstance(value, dict):
            return {"dict": [[pack(key), pack(item)] for key, item in value.items()]}
        if isinstance(value, list | tuple):
            return {type(value).__name__: [pack(item) for item in value]}
        return value

    return {f"{group}/tree": pack(memories)} | arrays if memories else {}


def read_memories(file: Hdf5, group: str) -> dict[Any, Any]:
    """Undo `memory_datasets`."""

    def unpack(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind == "array":
            array = file.read(f"{group}/{content[0]}")
            if array.dtype.kind not in "biufc":
                raise TraceError(f"/{group}/{content[0]} does not hold numbers")
            return array if content[1] else array[0]
        if kind == "dict":
            return {unpack(key): unpack(item) for key, item in content}
        return _SEQUENCES[kind](map(unpack, content))

    return dict(unpack(file.json(f"{group}/tree"))) if file.has(f"{group}/tree") else {}


def knowledge_datasets(group: str, known: ChannelHistory) -> dict[str, Any]:
    """Return the datasets that hold what the tracker knows; none if it knows nothing."""
    link = known.link
    adapted = link.pilot_factor > 1 or link.conditions != Conditions()
    blank = not (known.echoes or known.slow or known.motion or adapted)
    return {} if blank else memory_datasets(group, asdict(known))


def read_knowledge(file: Hdf5, group: str) -> ChannelHistory:
    """Undo `knowledge_datasets`."""
    if not (tree := read_memories(file, group)):
        return ChannelHistory()
    slow = {device: QuasiStaticChannel(**one) for device, one in tree["slow"].items()}
    motion = {device: Motion(**one) for device, one in tree["motion"].items()}
    link = tree.get("link", {})
    amplifiers = {k: AmplifierState(**one) for k, one in link.get("amplifiers", {}).items()}
    conditions = Conditions(**link.get("conditions", {}))
    state = LinkState(**link | {"amplifiers": amplifiers, "conditions": conditions})
    return ChannelHistory(bool(tree["echoes"]), slow, motion, tree["visited"], state)
