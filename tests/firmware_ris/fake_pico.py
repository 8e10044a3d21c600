"""Runs under MicroPython: `fake_pico.py FIRMWARE FOLDER` starts the firmware on fake pins.

The pins drive 32 chained 74HC595s. FOLDER/outputs gets the outputs, far end first, at each latch
or enabling. FOLDER/fault, read as each command ends, may say `cut` or `brownout`,
or `cut after N` latches.
"""

import select
import sys

DATA, CLOCK, LATCH, ENABLE, RETURN = 19, 18, 17, 20, 16
firmware, folder = sys.argv[1:3]
levels = {DATA: 0, CLOCK: 0, LATCH: 0, ENABLE: 1}
board = {"shifted": [1] * 256, "stored": [1] * 256, "cut": False, "latches": -1}


def record():
    if not levels[ENABLE]:
        with open(folder + "/outputs", "a") as file:  # noqa: PTH123
            file.write("".join([str(bit) for bit in board["stored"]]) + "\n")


class Pin:
    IN, OUT, PULL_DOWN = range(3)

    def __init__(self, number, mode=None, pull=None, value=None):
        assert mode in (None, Pin.IN if number == RETURN else Pin.OUT)
        self.number = number
        if value is not None:
            self(value)

    def __call__(self, level=None):
        if level is None:
            return 0 if board["cut"] else board["shifted"][0]
        was, levels[self.number] = levels[self.number], level
        if self.number == CLOCK and level > was:
            board["shifted"].pop(0)
            board["shifted"].append(levels[DATA])
        elif self.number == LATCH and level > was:
            board["stored"] = list(board["shifted"])
            board["latches"] -= 1
            board["cut"] |= board["latches"] == 0
            record()
        elif self.number == ENABLE and level < was:
            record()
        return None


class SPI:
    """Port 0 in mode 0, which samples its input as the clock rises, top bit first."""

    def __init__(self, port, baudrate, *, sck, mosi, miso=None):
        assert (port, sck.number, mosi.number, miso.number) == (0, CLOCK, DATA, RETURN)

    def write_readinto(self, sent, returned):
        assert len(sent) == len(returned)
        stream = board["shifted"] + [byte >> bit & 1 for byte in sent for bit in range(7, -1, -1)]
        board["shifted"] = stream[-256:]
        for index in range(len(sent)):
            byte = 0
            for bit in stream[8 * index : 8 * index + 8]:
                byte = byte << 1 | bit
            returned[index] = 0 if board["cut"] else byte


class ADC:
    def __init__(self, pin):
        assert pin == 29

    def read_u16(self):
        return 33099  # 5 V through the board's divider of three.


class Machine:
    Pin = Pin
    SPI = SPI
    ADC = ADC

    @staticmethod
    def unique_id():
        return b"\xe6\x61\x0c"


class Port:
    """Standard input, with the faults of the moment applied before each command is obeyed."""

    def read(self, count):
        data = sys.stdin.buffer.read(count)
        if data == b"\n":
            with open(folder + "/fault") as file:  # noqa: PTH123
                fault = file.read()
            board["cut"] = fault == "cut"
            board["latches"] = int(fault[10:]) if fault.startswith("cut after ") else -1
            if fault == "brownout":
                board["shifted"], board["stored"] = [0] * 256, [0] * 256
        return data


class Sys:
    stdout = sys.stdout

    class stdin:  # noqa: N801
        buffer = Port()


class Select:
    """Polls the real standard input in place of the one above."""

    POLLIN = select.POLLIN

    class poll:  # noqa: N801
        def register(self, stream, events):
            assert stream is Sys.stdin
            self.real = select.poll()
            self.real.register(sys.stdin, events)

        def ipoll(self, timeout):
            return self.real.ipoll(timeout)


sys.modules["select"] = Select
sys.modules["machine"] = Machine
sys.modules["sys"] = Sys
with open(firmware) as source:  # noqa: PTH123
    exec(source.read(), {"__name__": "__main__"})
