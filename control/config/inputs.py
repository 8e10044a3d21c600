"""Digests of what the settings only name: files of the simulated world, and the user's stages."""

import hashlib
from functools import lru_cache
from pathlib import Path

from ...firmware_ris import RisInputError, load_panel
from ...firmware_ris.textfiles import TextFileError
from ...hil.recording import recording_files
from ...hil.settings import SettingsError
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


def _files(key: str, named: Path | tuple[Path, ...]) -> tuple[Path, ...]:
    """Return the files behind a key: each device may have its own, and SigMF comes in pairs."""
    if isinstance(named, tuple):
        return named
    try:
        return recording_files(named) if key == "impairments.interference.file" else (named,)
    except SettingsError as error:
        raise InputError(str(error)) from None


def _digest(key: str, path: Path) -> str:
    """Return a file's digest. The true panel counts by its values, which may be in a CSV file."""
    if key != "scene.true_panel_file":
        return _contents(path)
    try:
        panel = load_panel(path).to_dict()
    except (RisInputError, TextFileError) as error:
        raise InputError(f"{key}: {error}") from None
    return hashlib.sha256(repr((panel["states"], panel["dead"])).encode()).hexdigest()


def input_digests(config: Config) -> dict[str, str]:
    """Return a digest for each key that names a file or a stage of the user's, importing it."""
    files = {key: _files(key, named) for key in FILE_KEYS if (named := value_of(config, key))}
    digests = {key: "+".join(_digest(key, one) for one in paths) for key, paths in files.items()}
    return digests | fingerprints(config)
