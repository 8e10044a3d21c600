"""Checksummed downloads."""

import hashlib
import os
import urllib.request
import uuid
from collections.abc import Sequence
from http.client import HTTPException
from pathlib import Path

from ..errors import InputError, RunError

MAX_BYTES = 2**26
_TIMEOUT_S = 30


def cache_folder() -> Path:
    """Return the folder in which this user's downloads are kept."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "airfl"


def download(urls: Sequence[str], md5: str, target: Path) -> None:
    """Save the first of `urls` that has the published checksum: whole, or not at all."""
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(_fetch(urls, md5, target))
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot save {target}: {error.strerror}. Choose another learning.data_dir."
        ) from error


def _fetch(urls: Sequence[str], md5: str, target: Path) -> bytes:
    faults = []
    for url in urls:
        try:
            with urllib.request.urlopen(url, timeout=_TIMEOUT_S) as reply:
                content: bytes = reply.read(MAX_BYTES)
        except (OSError, HTTPException) as error:
            faults.append(f"{url}: {error}")
            continue
        found = hashlib.md5(content, usedforsecurity=False).hexdigest()
        if found == md5:
            return content
        faults.append(f"{url}: its checksum is {found}, not {md5}")
    raise RunError(
        f"Could not download {target.name} ({'; '.join(faults)}). "
        f"Try again, or put the file in {target.parent} yourself."
    )
