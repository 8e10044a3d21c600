"""Digests of what the settings only name: files of channels, and the user's stages."""

import hashlib
from functools import lru_cache
from pathlib import Path

from ..errors import InputError
from .fingerprint import fingerprints
from .keys import FIELDS, types_of
from .model import Config
from .roles import role, value_of

# A panel's file names other files, so a panel is judged by its description.
FILE_KEYS = [
    key
    for key in FIELDS
    if Path in types_of(key) and role(key).transmitted and key != "ris.panel_file"
]


@lru_cache(maxsize=64)
def _file_digest(path: Path, _modified_ns: int, _size: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _contents(path: Path) -> str:
    try:
        status = path.stat()
        return _file_digest(path, status.st_mtime_ns, status.st_size)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def input_digests(config: Config) -> dict[str, str]:
    """Return a digest for each key that names a file or a stage of the user's, importing it."""
    paths = {key: value_of(config, key) for key in FILE_KEYS}
    return {key: _contents(path) for key, path in paths.items() if path} | fingerprints(config)
