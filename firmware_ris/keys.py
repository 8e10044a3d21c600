"""CURVE key files, in ZeroMQ's certificate format."""

import re
import struct
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import zmq
import zmq.auth
from zmq.utils import z85

from .errors import RisInputError
from .textfiles import read_text

_NAME = re.compile(r"\w[\w.-]{0,63}", re.ASCII)
_LIMIT_BYTES = 1 << 16


@dataclass(frozen=True, repr=False)
class ServerKeys:
    """The controller's secret key and the public keys of the clients it admits, in Z85."""

    secret: bytes
    clients: frozenset[bytes]


def generate_keys(folder: Path, name: str) -> tuple[Path, Path]:
    """Write NAME.key and NAME.key_secret, which only its owner can read; never overwrite."""
    if not _NAME.fullmatch(name):
        raise RisInputError(f"{name!r} cannot name a key. Use letters, digits, - and _.")
    public_file, secret_file = folder / f"{name}.key", folder / f"{name}.key_secret"
    for path in (public_file, secret_file):
        if path.exists():
            raise RisInputError(f"{path} exists already. Choose another name or folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        secret_file.touch(mode=0o600, exist_ok=False)
        zmq.auth.create_certificates(folder, name)
    except OSError as error:
        raise RisInputError(f"Keys cannot be written in {folder}: {error.strerror}.") from None
    return public_file, secret_file


def _key(path: str | PathLike[str], kind: str, advice: str) -> bytes:
    text = read_text(path, _LIMIT_BYTES)
    found = re.search(rf"""^\s*{kind}-key\s*=\s*["']([!-~]{{40}})["']""", text, re.MULTILINE)
    if found is None:
        raise RisInputError(f"{path} holds no {kind} key. {advice}")
    try:
        z85.decode(found[1].encode())
    except (KeyError, struct.error):
        raise RisInputError(f"The {kind} key in {path} is damaged.") from None
    return found[1].encode()


def public_key(path: str | PathLike[str]) -> bytes:
    """Return the public key in a .key or .key_secret file."""
    return _key(path, "public", "Give a .key file from `airfl ris keygen`.")


def secret_key(path: str | PathLike[str]) -> bytes:
    """Return the secret key in a .key_secret file."""
    return _key(path, "secret", "Give the .key_secret file from `airfl ris keygen`.")


def load_server_keys(folder: Path) -> ServerKeys:
    """Read server.key_secret, and admit the owner of every other .key file in the folder."""
    secret = secret_key(folder / "server.key_secret")
    clients = {public_key(path) for path in folder.glob("*.key") if path.name != "server.key"}
    if not clients:
        raise RisInputError(
            f"{folder} holds no client's .key file, so nobody could connect. "
            f"Make one with `airfl ris keygen {folder}`."
        )
    return ServerKeys(secret, frozenset(clients))
