"""Checksummed downloads."""

import hashlib
import urllib.request
from collections.abc import Callable, Sequence
from http.client import HTTPException
from pathlib import Path

from ... import home_cache, spare_cache, writable
from ...optimizer.storage import atomically
from ..errors import InputError, RunError

MAX_BYTES = 2**26
_TIMEOUT_S = 30


def cache_folder(name: str, complete: Callable[[Path], bool], download: bool) -> Path:
    """Return where this user's download of a name is kept, or is to go.

    That is in the home if it is `complete` there or can be written, and else a temporary folder.
    """
    home = home_cache("airfl")
    if home and (complete(home / name) or (download and writable(home / name))):
        return home / name
    spare = spare_cache("downloads", make=download)
    if spare and (download or complete(spare / name)):
        return spare / name
    if home is None:
        raise InputError(f"There is no home folder to keep {name} in. Set learning.data_dir.")
    return home / name


def download(urls: Sequence[str], md5: str, target: Path) -> None:
    """Save the first of `urls` that has the published checksum: whole, or not at all."""
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with atomically(target) as file:
            file.write(_fetch(urls, md5, target))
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
