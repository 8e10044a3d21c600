"""The controller as a client in another language meets it."""

import json
import pickle
import struct
import time

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from airfl.firmware_ris import Panel, SimulatedDriver
from airfl.firmware_ris.controller import Controller

DESCRIBE, STATUS, READ, HOLD, RELEASE = range(1, 6)
SET_PHASES, SET_CODES, LOAD_PHASES, LOAD_CODES, STEP = range(6, 11)
OK, BAD_REQUEST, BAD_VERSION, BUSY, WAIT, NOT_HOLDER, STALE, NO_CODEBOOK, PANEL_FAULT = range(9)
CODES = bytes([0, 1, 2, 3, 3, 2, 1, 0])


def doubles(*values):
    return struct.pack(f"<{len(values)}d", *values)


def test_a_client_written_from_the_specification_can_use_every_command(lab):
    raw = lab.raw()
    assert json.loads(raw.ask(DESCRIBE).body)["elements"] == 8
    raw.hold()
    before = time.time()
    first = raw.ask(SET_PHASES, doubles(0.1, 1.5, 3.1, -1.6, 4.7, -3.1, 7.9, 6.2))
    assert (first.status, first.request, first.body) == (OK, raw.request, CODES)
    assert before <= first.time <= time.time()
    assert raw.ask(STEP).status == NO_CODEBOOK
    assert raw.ask(LOAD_PHASES, doubles(*[3.0] * 8), 1).body == bytes([2] * 8)
    assert raw.ask(LOAD_CODES, CODES + bytes([1] * 8), 2).status == OK
    assert lab.codes == list(CODES)
    second = raw.ask(STEP, argument=1)
    assert (second.boot, second.sequence) == (first.boot, first.sequence + 1)
    assert lab.codes == list(raw.ask(READ).body) == [1] * 8
    status = json.loads(raw.ask(STATUS).body)
    assert (status["holder"], status["codebook"], status["codes"]) == ("raw", 2, [1] * 8)
    assert raw.ask(RELEASE).status == OK
    assert raw.ask(SET_CODES, CODES).status == NOT_HOLDER


def test_a_retry_applies_once_and_gets_the_same_reply(lab):
    raw = lab.raw().hold()
    message = raw.message(SET_CODES, CODES)
    assert raw.send(message) == raw.send(message)
    assert len(lab.changes) == 1


def test_a_retry_is_not_acknowledged_once_the_panel_is_known_to_have_lost_it(lab):
    raw = lab.raw().hold()
    message = raw.message(SET_CODES, CODES)
    raw.send(message)
    lab.driver.write(np.zeros(8, np.uint8))
    lab.raw(2).ask(READ)
    assert raw.send(message).status == PANEL_FAULT


@pytest.mark.parametrize("later", [(SET_CODES, bytes(8)), (READ,)])
def test_a_late_request_never_undoes_what_a_later_one_saw(lab, later):
    raw = lab.raw().hold()
    late = raw.message(SET_CODES, CODES)
    raw.ask(*later)
    assert raw.send(late).status == STALE
    assert lab.codes == [0] * 8


def test_a_whole_turn_that_arrives_again_does_not_undo_the_next_clients_pattern(lab):
    first = lab.raw(1)
    turn = [first.message(HOLD)]
    first.hold()
    turn += [first.message(SET_CODES, CODES), first.message(RELEASE)]
    assert [first.send(message).status for message in turn[1:]] == [OK, OK]
    with lab.client() as second:
        second.set_codes([1] * 8)
    assert [first.send(message).status for message in turn] == [OK, NOT_HOLDER, NOT_HOLDER]
    assert lab.codes == [1] * 8


def test_a_req_client_keeps_its_hold_in_silence_and_is_not_confused_by_probes(lab):
    holder, other = lab.raw(1).hold(), lab.raw(2)
    assert [other.ask(HOLD).status for _ in range(50)] == [BUSY] * 50
    other.ticket = holder.ticket
    assert other.ask(SET_CODES, CODES).status == NOT_HOLDER
    assert holder.ask(SET_CODES, CODES).body == CODES


def test_bad_messages_get_an_error_and_change_nothing(lab):
    raw = lab.raw().hold()
    raw.ask(LOAD_CODES, CODES, 1)
    good = raw.ask(STEP)
    for junk in (b"", b"RIS", b"RIS\x01", b"\xff" * 64, b'{"set": [0]}', pickle.dumps([0.0] * 8)):
        assert raw.send(junk).status == BAD_REQUEST
    assert raw.send(b"RIS\x02" + bytes(44)).status == BAD_VERSION
    for request in [
        (0,),
        (99,),
        (SET_CODES, bytes(7)),
        (SET_CODES, bytes(9)),
        (SET_CODES, bytes([4] * 8)),
        (SET_PHASES, bytes(63)),
        (SET_PHASES, doubles(*[0] * 7, np.nan)),
        (SET_PHASES, doubles(-np.inf, *[0] * 7)),
        (LOAD_CODES, b"", 0),
        (LOAD_CODES, bytes(8), 2**32 - 1),
        (LOAD_PHASES, doubles(*[0] * 15, np.nan), 2),
        (STEP, b"", 1),
        (STEP, b"x"),
        (READ, b"x"),
    ]:
        answer = raw.ask(*request)
        assert (answer.status, answer.sequence) == (BAD_REQUEST, good.sequence), request
        assert answer.body.decode().endswith(".")
    assert len(lab.changes) == 1
    assert raw.ask(STEP).body == CODES


def test_an_oversized_message_or_a_train_of_frames_is_dropped(lab):
    raw = lab.raw().hold()
    oversized, train = lab.socket(zmq.DEALER), lab.socket(zmq.DEALER)
    cut_off = oversized.get_monitor_socket(zmq.EVENT_DISCONNECTED)
    oversized.send(raw.message(SET_CODES, bytes(16 << 20)))
    assert cut_off.poll(5000)
    oversized.disable_monitor()
    cut_off.close()
    train.send_multipart([b""] * 20 + [raw.message(SET_CODES, CODES)])
    assert not train.poll(100)
    assert not oversized.poll(0)
    assert not lab.changes
    assert raw.ask(SET_CODES, CODES).status == OK


def test_a_client_that_never_reads_its_replies_does_not_stall_the_controller(lab):
    raw, deaf = lab.raw(), lab.socket(zmq.DEALER)
    for _ in range(900):
        deaf.send(raw.message(DESCRIBE))
    assert lab.client().set_codes(list(CODES)).codes.tolist() == list(CODES)


@given(
    command=st.integers(0, 12),
    argument=st.sampled_from([0, 1, 2, 2**32 - 1]),
    body=st.one_of(
        st.binary(max_size=40), st.lists(st.floats(), max_size=4).map(lambda v: doubles(*v))
    ),
    bits=st.sampled_from([None, 1]),
)
def test_the_panel_changes_only_when_a_request_is_acknowledged(command, argument, body, bits):
    changes = []
    controller = Controller(SimulatedDriver(Panel.ideal(2, bits), changes.append), lambda _: True)
    ticket = controller.handle(b"RIS\x01" + struct.pack("<IIIQQQ", HOLD, 0, 0, 1, 1, 0), b"p")[40:]
    header = b"RIS\x01" + struct.pack("<IIIQQ", command, argument, 0, 1, 2) + ticket
    (status,) = struct.unpack_from("<I", controller.handle(header + body, b"p"), 4)
    assert len(changes) == (status == OK and command in (SET_PHASES, SET_CODES))
    assert np.allclose(np.abs(changes), 1)
