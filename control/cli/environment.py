"""Making the command's own process fit for a cluster's node or a container."""

import codecs
import io
import os
import sys
from contextlib import suppress
from pathlib import Path

from ... import home_cache, spare_cache, writable


def use_utf8_names() -> None:
    """Start again in Python's UTF-8 mode if the locale is ASCII, in which `é` names no file."""
    if (
        os.name == "posix"
        and sys.getfilesystemencoding() == "ascii"
        and "utf8" not in sys._xoptions
    ):
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])


def house_matplotlib() -> None:
    """Give matplotlib a lasting folder if it cannot use the home, so it lists the fonts once."""
    if sys.platform != "linux" or os.environ.get("MPLCONFIGDIR"):
        return
    cache = home_cache("matplotlib")
    settings = Path(os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"))  # noqa: PTH111
    usable = (
        cache and settings.is_absolute() and all(map(writable, (cache, settings / "matplotlib")))
    )
    if not usable and (spare := spare_cache("matplotlib")):
        os.environ["MPLCONFIGDIR"] = str(spare)


def _escape(error: UnicodeError) -> tuple[str | bytes, int]:
    """Give back a byte that came in undecoded, and spell a character as TOML and JSON would."""
    assert isinstance(error, UnicodeEncodeError)
    point, end = ord(error.object[error.start]), error.start + 1
    if 0xDC80 <= point <= 0xDCFF:
        return bytes([point & 0xFF]), end
    return f"\\u{point:04x}" if point <= 0xFFFF else f"\\U{point:08x}", end


def tidy_streams() -> None:
    """Let any text be printed, and move what Python printed as it started to standard error.

    That works while it is still in the buffer, as it is when a script reads the output.
    """
    with suppress(OSError, AttributeError):  # A stream may be absent, or no file.
        number = sys.stdout.fileno()
        with os.fdopen(os.dup(number), "wb") as kept:
            os.dup2(sys.stderr.fileno(), number)
            try:
                sys.stdout.flush()
            finally:
                os.dup2(kept.fileno(), number)
    codecs.register_error("airfl", _escape)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="airfl")
