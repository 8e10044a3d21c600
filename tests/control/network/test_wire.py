"""The wire format: every message crosses whole, and no bytes can do more than be ignored."""

from dataclasses import fields, is_dataclass
from types import NoneType
from typing import get_args, get_origin, get_type_hints

import numpy as np
import pytest

from airfl.control.learning.state import ModelState
from airfl.control.messages.commands import Answer, Command, LoadProbe, Ready, Send
from airfl.control.network import protocol
from airfl.control.network.protocol import ToDevice, ToStation, pack, unpack
from airfl.control.network.wire import WireError, from_bytes, layout, to_bytes
from airfl.dsp.coding import Message
from airfl.dsp.sync.offsets import Clock
from airfl.dsp.waveform.frame import Frame


def example(hint, rng):
    """Make a value of any type that the messages hold."""
    kind, inner = get_origin(hint), get_args(hint)
    if hint is Message:
        return Message(1000, 4, 7)
    if is_dataclass(hint):
        return hint(**{x.name: example(get_type_hints(hint)[x.name], rng) for x in fields(hint)})
    if kind is np.ndarray:
        scalar = get_args(inner[1])[0]
        family = get_origin(scalar) or scalar
        dtype = next(one for one in "DdfH?B" if np.issubdtype(one, family))
        return (100 * rng.random((2, 3))).astype(dtype) * (1j if dtype == "D" else True)
    if kind is tuple:
        return tuple(example(one, rng) for one in (inner[:1] * 3 if ... in inner else inner))
    if kind is dict:
        return {example(inner[0], rng): example(inner[1], rng) for _ in range(2)}
    if inner:
        return example(inner[rng.integers(len(inner))], rng)
    number = int(rng.integers(-(2**63), 2**63)) >> int(rng.integers(63))
    return {int: number, float: number / 7, bool: True, str: f"é{number}", NoneType: None}[hint]


def plain(value):
    if is_dataclass(value):
        return type(value), [plain(getattr(value, one.name)) for one in fields(value)]
    return (value.dtype, value.tolist()) if isinstance(value, np.ndarray) else value


def every_message(rng):
    for kind in get_args(protocol.Instruction):
        yield protocol.Directive(1, 2, example(kind, rng)), ToDevice
    for kind in get_args(protocol.Report):
        yield protocol.Response(1, 2, 3, example(kind, rng)), ToStation
    for direction in (ToDevice, ToStation):
        yield from ((example(kind, rng), direction) for kind in get_args(direction))


def test_every_command_answer_and_message_crosses_unchanged(rng):
    assert {*get_args(Command)} < {*get_args(protocol.Instruction)}
    assert {*get_args(Answer)} < {*get_args(protocol.Report)}
    for _ in range(3):
        for message, direction in every_message(rng):
            assert plain(unpack(pack(message, direction), direction)) == plain(message)


def test_a_message_that_is_cut_short_lengthened_or_of_another_version_is_none(rng):
    for message, direction in every_message(rng):
        frame = pack(message, direction)
        spoilt = [frame[:cut] for cut in range(len(frame))]
        spoilt += [frame + b"\0", frame[:1] + b"\2" + frame[2:]]
        assert [one for one in spoilt if unpack(one, direction) is not None] == []


def test_damaged_bytes_give_none_or_a_message_that_could_have_been_sent(rng):
    read = 0
    for message, direction in every_message(rng):
        for _ in range(40):
            frame = bytearray(pack(message, direction))
            frame[rng.integers(2, len(frame))] = rng.choice([0, 0x7F, 0xFF, rng.integers(256)])
            if (found := unpack(bytes(frame), direction)) is not None:
                read += 1
                assert plain(unpack(pack(found, direction), direction)) == plain(found)
    assert read > 100


@pytest.mark.parametrize(
    ("value", "hint"),
    [
        (Ready(3, 1.5, np.zeros(2)), Ready),
        (Ready(3, 1.0, np.array([0, 1.5])), Ready),
        (Send(0, Clock(0, 0, 1.5, 1)), Send),
    ],
)
def test_nan_is_refused_in_any_field(value, hint):
    data = to_bytes(value, hint).replace(np.float64(1.5).tobytes(), np.float64(np.nan).tobytes())
    with pytest.raises(WireError, match="NaN"):
        from_bytes(data, hint)


def test_an_array_of_the_wrong_kind_or_a_claim_of_terabytes_is_refused():
    probe = LoadProbe(Frame.of_pilots(1, 1), 0, np.ones(1, complex))
    beam = get_type_hints(LoadProbe)["beam"]
    with pytest.raises(WireError, match="holds complex128"):
        from_bytes(to_bytes(probe.beam, beam) * 2, ModelState)
    with pytest.raises(WireError, match="cut short"):
        from_bytes(to_bytes(8, int) + to_bytes((2**30, 2**30), tuple[int, ...]), beam)


def test_a_type_without_a_form_is_named():
    with pytest.raises(TypeError, match="set"):
        layout(tuple[set[int], ...])
