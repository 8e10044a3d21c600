"""A round's row from three small datasets of its file, in a small part of the time for all."""

import json
from pathlib import Path
from typing import Any

import h5py

from ...optimizer.storage import hdf5_to_read
from ..messages.results import RoundResult
from ..traces.roundfile import VERSION, read_round
from .rows import Row

_MOST_BYTES = 1 << 24


def _json(file: h5py.File, name: str) -> Any:
    """Return a dataset of JSON text, if it is small and lies in the file itself."""
    item = file
    for key in name.split("/"):
        if not isinstance(item.get(key, getlink=True), h5py.HardLink):
            raise LookupError(name)
        item = item[key]
    if item.external or item.is_virtual or item.nbytes > _MOST_BYTES:
        raise LookupError(name)
    return json.loads(item[0])


def _glanced(path: Path) -> Row:
    with hdf5_to_read(path) as file:
        if int(file.attrs["version"]) > VERSION:
            raise LookupError("version")
        values, radios = _json(file, "result"), _json(file, "about")["radios"]
        if file.get("truth", getlink=True) is not None:
            values |= _json(file, "truth/scores")
            for device, exact in zip(values["devices"], values.pop("exact"), strict=True):
                device["exact"] = exact
    return Row.of(RoundResult.model_validate(values), radios)


def read_row(path: Path) -> Row:
    """Return the row of a round file. Whatever is unusual is left to the full reader.

    Raises:
        TraceError: The file is damaged, too new, too large or reaches outside itself.
    """
    try:
        if path.is_file():
            return _glanced(path)
    except (OSError, RuntimeError, LookupError, TypeError, ValueError, AttributeError):
        pass
    played = read_round(path, captures=False)
    return Row.of(played.result, played.radios)
