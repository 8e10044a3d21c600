import os
import re
import select
import struct
import subprocess
import sys
import threading
import tty
from collections import namedtuple
from contextlib import ExitStack

import numpy as np
import pytest
import zmq

from airfl.firmware_ris import Panel, RisClient, SimulatedDriver, threaded_controller

Answer = namedtuple("Answer", "status request boot sequence time body")


class SerialPanel:
    """An OpenSourceRIS on a pseudo-terminal, behind a link that survives replugging.

    `tamper` may change or drop each line on its way in, and `on_latch` runs before `#OK` is sent.
    """

    BANNER = b"\nOpen Source RIS\nRow count: 16\nColumn count: 16\n\n#READY!\n"

    def __init__(self, path):
        self.path = str(path)
        self._link = path
        self.latched = []
        self.tamper = lambda line: line
        self.on_latch = lambda: None
        self._thread = None
        self.plug()

    @property
    def codes(self):
        return [int(bit) for bit in f"{int(self.digits, 16):0256b}"]

    def plug(self):
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self._link.symlink_to(os.ttyname(self._slave))
        self.restart()
        self._plugged = True
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def unplug(self):
        if self._plugged:
            self._plugged = False
            self._link.unlink()
            self._thread.join()
            os.close(self._master)
            os.close(self._slave)

    def restart(self):
        self.digits = b"0" * 64
        self.say(self.BANNER)

    def say(self, text):
        os.write(self._master, text)

    def _run(self):
        pending = b""
        while self._plugged:
            if select.select([self._master], [], [], 0.01)[0]:
                *lines, pending = (pending + os.read(self._master, 4096)).split(b"\n")
                for line in lines:
                    self._obey(self.tamper(line).rpartition(b"\r")[2].upper())

    def _obey(self, line):
        if re.fullmatch(rb"!0X[0-9A-F]{64}", line):
            self.digits = line[3:]
            self.latched.append(self.digits)
            self.on_latch()
            self.say(b"#OK\n")
        elif line == b"?PATTERN":
            self.say(b"#0X" + self.digits + b"\n")


class RawClient:
    """A REQ client written from docs/ris-protocol.md alone."""

    def __init__(self, socket, client):
        self.socket, self.client, self.request, self.ticket = socket, client, 0, 0

    def message(self, command, body=b"", argument=0):
        self.request += 1
        fields = (command, argument, 0, self.client, self.request, self.ticket)
        return b"RIS\x01" + struct.pack("<IIIQQQ", *fields) + body

    def send(self, message):
        self.socket.send(message)
        reply = self.socket.recv()
        assert reply[:4] == b"RIS\x01"
        return Answer(*struct.unpack("<IQQQd", reply[4:40]), reply[40:])

    def ask(self, command, body=b"", argument=0):
        return self.send(self.message(command, body, argument))

    def hold(self):
        answer = self.ask(4, b"raw")
        assert answer.status == 0
        (self.ticket,) = struct.unpack("<Q", answer.body)
        return self


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def serial_panel(tmp_path):
    panel = SerialPanel(tmp_path / "ttyRIS")
    yield panel
    panel.unplug()


@pytest.fixture
def lab(stack):
    """A controller for 8 elements of 2 bits, with every reflection that reached the panel."""

    class Lab:
        def __init__(self):
            self.changes = []
            self.driver = SimulatedDriver(Panel.ideal(8, bits=2), self.changes.append)
            self.running = stack.enter_context(ExitStack())
            self.endpoint = self.running.enter_context(threaded_controller(self.driver))

        @property
        def codes(self):
            return (np.rint(np.angle(self.driver.reflection) / (np.pi / 2)) % 4).tolist()

        def restart(self, panel=None):
            self.running.close()
            self.driver = SimulatedDriver(panel or self.driver.panel, self.changes.append)
            self.running.enter_context(threaded_controller(self.driver, self.endpoint))

        def client(self, **options):
            return stack.enter_context(RisClient(self.endpoint, **options))

        def socket(self, kind=zmq.REQ):
            socket = stack.enter_context(zmq.Context.instance().socket(kind))
            socket.linger, socket.rcvtimeo = 0, 5000
            socket.connect(self.endpoint)
            return socket

        def raw(self, client=1):
            return RawClient(self.socket(), client)

    return Lab()


@pytest.fixture
def spawn(stack, tmp_path):
    """Start Python on some code; return the process and the last word of its first line."""

    def start(code, *arguments):
        command = [sys.executable, "-c", code, *map(str, arguments)]
        process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=tmp_path)
        stack.enter_context(process)
        stack.callback(process.kill)
        return process, process.stdout.readline().split()[-1]

    return start


@pytest.fixture
def serve(spawn):
    """Start `airfl ris serve`; return the process and its endpoint."""
    code = "from airfl.control.cli.main import main; main()"
    return lambda *arguments: spawn(code, "ris", "serve", *arguments)
