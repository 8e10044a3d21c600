"""Version 1 of the wire format, which docs/ris-protocol.md specifies.

A message is one ZeroMQ frame: a fixed little-endian header, then a body.
"""

import secrets
import struct
from enum import IntEnum

import numpy as np

MAGIC = b"RIS\x01"
VERSION = MAGIC[3]
MAX_MESSAGE_BYTES = 16 << 20
MAX_CODEBOOK_ENTRIES = 65_536
MAX_PLAY_S = 60.0

# magic, command, argument, client, request, ticket
REQUEST = struct.Struct("<4sII4xQQQ")
# magic, status, request, boot, sequence, time
REPLY = struct.Struct("<4sIQQQd")
# dwell, delay
TIMING = struct.Struct("<dd")

CODE = np.dtype("u1")
PHASE = np.dtype("<f8")
SECONDS = np.dtype("<f8")

# Sent to learn whether the holder is still connected. A REQ socket takes these frames for the
# reply to some other request and drops them; at any other shape it would disconnect.
PROBE = (b"PING", b"", b"")


class Command(IntEnum):
    DESCRIBE = 1
    STATUS = 2
    READ = 3
    HOLD = 4
    RELEASE = 5
    SET_PHASES = 6
    SET_CODES = 7
    LOAD_PHASES = 8
    LOAD_CODES = 9
    STEP = 10
    PLAY = 11
    PLAYED = 12


class Status(IntEnum):
    OK = 0
    BAD_REQUEST = 1
    BAD_VERSION = 2
    BUSY = 3
    WAIT = 4
    NOT_HOLDER = 5
    STALE = 6
    NO_CODEBOOK = 7
    PANEL_FAULT = 8
    UNKNOWN_STATE = 9
    NOT_YET = 10
    NOT_PLAYED = 11


def random_id() -> int:
    """Return a number above zero that a double holds exactly, so that MATLAB can keep it."""
    return secrets.randbits(52) + 1
