"""Joining, leaving and keys, between a real hub and real lines on loopback."""

import threading
import time
from contextlib import ExitStack

import pytest
import zmq

from airfl.control import InputError, RunError, load_config
from airfl.control.cli.device import free_endpoint
from airfl.control.config import change_config
from airfl.control.messages.commands import Diverged, Done
from airfl.control.network import protocol
from airfl.control.network.hub import open_hub
from airfl.control.network.line import Line
from airfl.control.network.protocol import Directive, Hello, Mute, Response, ToDevice, ToStation
from airfl.control.network.roll import call_roll
from airfl.control.network.terms import demanded, misfit, offered
from airfl.firmware_ris.keys import generate_keys

PATIENT = 60


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def config():
    return load_config("demo", {"network.endpoint": free_endpoint(), "network.timeout_s": PATIENT})


def hub_of(config, stack):
    return stack.enter_context(
        open_hub(config.network, [demanded(config, {}, k) for k in range(3)])
    )


def line_of(config, number, stack):
    line = stack.enter_context(Line(config.network, number))
    line.offer(offered(config, {}, ()), "data", 0)
    return line


def pump(line, until=lambda: False):
    """Work a line until a condition holds, or it has a directive, which is returned."""
    deadline = time.monotonic() + PATIENT
    while (directive := line.receive()) is None and not until():
        assert time.monotonic() < deadline
    return directive


def joined(config, number, stack):
    line = line_of(config, number, stack)
    pump(line, lambda: line.session is not None)
    return line


def raw(stack, kind, endpoint):
    socket = stack.enter_context(stack.enter_context(zmq.Context()).socket(kind))
    socket.linger, socket.rcvtimeo = 0, 1000 * PATIENT
    (socket.bind if kind == zmq.ROUTER else socket.connect)(endpoint)
    return socket


def heard(socket, kind, direction=ToDevice):
    """Return the next message of a kind, after its envelope."""
    while True:
        *envelope, frame = socket.recv_multipart()
        if isinstance(message := protocol.unpack(frame, direction), kind):
            return *envelope, message


@pytest.mark.parametrize(
    ("station", "device", "named"),
    [
        ({}, {"seed": 7}, "seed is 7 on the device, but 0 at the station"),
        ({}, {"payload.bits": 6}, "payload.bits is 6"),
        ({}, {"learning.epochs": 2}, "learning.epochs is 2"),
        ({"radios.frequency_hz": 9e8}, {}, "radios.frequency_hz is unset on the device"),
        ({"network.scoring": True}, {}, "network.scoring is false on the device"),
        ({"attack.kind": "noise"}, {}, 'attack.kind is "none" on the device'),
        ({"attack.kind": "noise", "attack.devices": [1]}, {}, None),
        ({}, {"attack.kind": "noise", "network.scoring": True}, None),
        ({"rounds": 3, "audit.every": 7, "ris.elements": 0}, {"radios.lead_s": 0.1}, None),
    ],
)
def test_a_device_must_share_what_shapes_its_bursts_and_no_more(station, device, named):
    terms = demanded(load_config("demo", station), {}, 0)
    found = misfit(terms, offered(load_config("demo", device), {}, ()))
    assert found is None if named is None else named in found


def test_a_device_of_another_release_is_refused_and_both_ends_say_why(config, stack):
    hub, line = hub_of(config, stack), stack.enter_context(Line(config.network, 1))
    line.offer(offered(config, {}, ()) | {"the release": "0.1"}, "", 0)
    with pytest.raises(InputError, match=r"refuses device 1: the release is 0\.1 on the device"):
        pump(line)
    assert "the release is 0.1" in hub.absence(1)
    assert not hub.members()


def test_another_version_of_the_protocol_is_named(config, stack):
    station, line = raw(stack, zmq.ROUTER, config.network.endpoint), line_of(config, 0, stack)
    station.send_multipart([station.recv_multipart()[0], protocol.MAGIC + b"\x09 anything"])
    with pytest.raises(InputError, match="protocol version 9"):
        pump(line)


def test_off_loopback_neither_end_opens_without_keys(config, stack):
    config = change_config(config, {"network.endpoint": "tcp://192.0.2.1:5600"})
    with pytest.raises(InputError, match="needs keys"):
        Line(config.network, 0)
    with pytest.raises(InputError, match="needs keys"):
        hub_of(config, stack)


def test_a_key_admits_one_number_and_a_strangers_none(config, stack, tmp_path):
    own, other = tmp_path / "own", tmp_path / "other"
    for folder, name in [
        (own, "server"),
        (own, "device-0"),
        (own, "device-1"),
        (other, "device-0"),
    ]:
        generate_keys(folder, name)
    (other / "server.key").write_bytes((own / "server.key").read_bytes())
    (other / "device-1.key_secret").write_bytes((own / "device-0.key_secret").read_bytes())
    keyed, wrong = (change_config(config, {"network.keys": folder}) for folder in (own, other))
    hub, _ = hub_of(keyed, stack), joined(keyed, 0, stack)
    before = hub.members()
    with pytest.raises(InputError, match="its key is not that of device 1"):
        pump(line_of(wrong, 1, stack))
    with pytest.raises(InputError, match=r"no device-0\.key like ours"):
        pump(line_of(wrong, 0, stack))
    assert hub.members() == before
    assert [one.joined for one in call_roll(keyed)] == [True, False, False]
    assert "holds no device-2.key" in hub.absence(2)


def test_a_second_process_cannot_take_a_live_number_but_takes_a_dead_one(config, stack):
    hub = hub_of(config, stack)
    with ExitStack() as first:
        joined(config, 0, first)
        holder, rival = hub.members()[0], line_of(config, 0, stack)
        pump(rival, lambda: rival.turned_away)
        assert hub.members() == {0: holder}
    pump(rival, lambda: rival.session is not None)
    assert holder.gone
    assert hub.members()[0] is not holder


def test_a_slow_device_is_dismissed_after_the_wait_and_joins_afresh(config, stack):
    hub, line = hub_of(config, stack), joined(config, 0, stack)
    member, session = hub.members()[0], line.session
    hub.post({member: Mute()})
    directive = pump(line)
    hub.collect([member], 0.1, "it was slow")
    line.respond(directive, Done())
    pump(line, lambda: line.session not in (None, session))
    assert (member.gone, member.report, hub.members()[0].report) == ("it was slow", None, None)


def test_a_silent_device_is_given_up_long_before_the_wait_for_its_answer(config, stack):
    config = change_config(config, {"network.timeout_s": 0.3})
    hub, device = hub_of(config, stack), raw(stack, zmq.DEALER, config.network.endpoint)
    device.send(protocol.pack(Hello(0, 1, offered(config, {}, ()), "", 1.0), ToStation))
    assert "silent for network.timeout_s = 0.3 s" in heard(device, protocol.Dismissal)[0].reason
    assert not hub.members()


def test_the_station_ignores_bad_repeated_and_borrowed_messages(config, stack):
    hub = hub_of(config, stack)
    device, stranger, giant = (raw(stack, zmq.DEALER, config.network.endpoint) for _ in range(3))
    hello = protocol.pack(Hello(0, 5, offered(config, {}, ()), "", 1.0), ToStation)
    device.send(hello)
    heard(device, protocol.Welcome)
    member = hub.members()[0]
    hub.post({member: Mute()})
    hub.post({member: Mute()})

    def answer(session, sequence, report):
        return protocol.pack(Response(session, sequence, 0, report), ToStation)

    large = {str(n): "x" * 1000 for n in range(100)} | offered(config, {}, ())
    dropped = giant.get_monitor_socket(zmq.EVENT_DISCONNECTED)
    stack.enter_context(dropped)
    giant.send(protocol.pack(Hello(1, 5, large, "", 1.0), ToStation))
    assert dropped.poll(1000 * PATIENT)
    giant.disable_monitor()
    stranger.send(answer(5, 2, Diverged()))
    heard(stranger, protocol.Dismissal)
    device.send_multipart([answer(5, 2, Diverged())] * 2)
    for frame in (b"", b"\x80\x04.", answer(4, 2, Diverged()), answer(5, 1, Diverged())):
        device.send(frame)
    for frame in (answer(5, 2, Done()), answer(5, 2, Diverged()), hello):
        device.send(frame)
    heard(device, protocol.Welcome)
    assert (hub.members(), member.report) == ({0: member}, Done())


def test_a_device_takes_each_directive_once_and_only_from_its_session(config, stack):
    station, line = raw(stack, zmq.ROUTER, config.network.endpoint), line_of(config, 0, stack)
    taken = []
    thread = threading.Thread(target=lambda: taken.extend(pump(line).sequence for _ in range(2)))
    thread.start()
    peer, hello = heard(station, Hello, ToStation)
    session = hello.session
    for message in (
        Directive(session, 9, Mute()),
        protocol.Welcome(session, 1.0),
        Directive(session + 1, 8, Mute()),
        Directive(session, 2, Mute()),
        protocol.Welcome(session, 1.0),
        protocol.Dismissal(session - 1, "an old one"),
        protocol.Refusal(session, "an old one", final=True),
        Directive(session, 2, Mute()),
        Directive(session, 1, Mute()),
        Directive(session, 3, Mute()),
    ):
        station.send_multipart([peer, protocol.pack(message, ToDevice)])
    thread.join()
    assert (taken, line.session) == ([2, 3], session)


def test_a_second_station_cannot_take_the_endpoint(config, stack):
    hub_of(config, stack)
    with pytest.raises(RunError, match="cannot listen"):
        hub_of(config, stack)
