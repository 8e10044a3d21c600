"""Finding out which devices are there, for `airfl doctor`. Nothing transmits."""

import time

import zmq

from ..config import Config
from ..errors import RunError
from . import protocol
from .hub import open_hub
from .protocol import Presence
from .sockets import TakenError, credentials, dealer, frames, reachable
from .terms import demanded


def _ask_station(config: Config) -> tuple[Presence, ...]:
    network = config.network
    endpoint, keys = reachable(network), credentials(network, "server")
    deadline, largest = time.monotonic() + network.timeout_s, 16 * protocol.SMALL_BYTES
    with zmq.Context() as context, dealer(context, endpoint, keys, largest) as socket:
        socket.connect(endpoint)
        if socket.poll(round(1e3 * network.timeout_s), zmq.POLLOUT):
            socket.send(protocol.pack(protocol.RollCall(), protocol.ToStation))
            socket.poll(max(round(1e3 * (deadline - time.monotonic())), 0))
        for frame in frames(socket, 1) or ():
            if isinstance(roll := protocol.unpack(frame.bytes, protocol.ToDevice), protocol.Roll):
                return roll.devices
    raise RunError(f"{network.endpoint} is in use, and not by a station with these keys.")


def call_roll(config: Config) -> tuple[Presence, ...]:
    """Ask the station that is running, or else stand in for it while the devices join."""
    network = config.network
    terms = [demanded(config, {}, number) for number in range(config.scene.devices)]
    try:
        with open_hub(network, terms, final=False) as hub:
            hub.gather(network.timeout_s, everyone=True)
            members = hub.members().values()
            for _ in range(2):  # The first may wait for the device to open its radio.
                hub.post(dict.fromkeys(members, protocol.Describe()))
                hub.collect(members, network.train_s, "it did not describe its radio")
            return hub.roll()
    except TakenError:
        return _ask_station(config)
