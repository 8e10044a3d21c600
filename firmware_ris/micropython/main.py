"""MicroPython firmware for a shift-register panel on a Raspberry Pi Pico.

It speaks the OpenSourceRIS protocol on the USB serial port, and can also store a codebook and play
it on its own timer. Set the constants below for your panel, and copy this file to the board as
main.py.

It adds these lines to that protocol:

    ?Play                         #PLAY, the rows that it can store, and a switch's microseconds
    !Row INDEX HEX                #ROW INDEX HEX, as stored. Later rows are dropped.
    !Play ROWS DWELL_US DELAY_US  #TIME INDEX US for each row at the end, or #ERROR. Any byte
                                  ends the play.
"""

import binascii
import gc
import select
import sys
import time

import machine

REGISTERS = 32  # 8-bit registers in the chain: elements times bits per element, over 8.
SPI_PORT = 0  # The data, clock and return pins must be ones that this port can use.
DATA_PIN = 19  # To the first register's serial input.
CLOCK_PIN = 18  # To every shift clock.
LATCH_PIN = 17  # To every storage clock.
ENABLE_PIN = 20  # To every output enable, which is active low.
RETURN_PIN = 16  # From the last register's serial output; None if that is not wired.

# Goes through the chain ahead of the pattern, so that a stuck wire cannot pass for a plain one.
MARKER = b"\xc5\x3a"
VSYS_PIN = 29
SPI_HZ = 1_000_000
MAX_ROWS = 96_000 // (REGISTERS + 48)  # Half of the memory, with what a row needs beside its bytes.
LOOP_US = 150  # An allowance for the rest of each turn of a play.


class Chain:
    """The registers. `pattern` is what their outputs show, or None if that is in doubt."""

    def __init__(self):
        pin = machine.Pin
        self.enable = pin(ENABLE_PIN, pin.OUT, value=1)
        self.latch = pin(LATCH_PIN, pin.OUT, value=0)
        end = {} if RETURN_PIN is None else {"miso": pin(RETURN_PIN, pin.IN, pin.PULL_DOWN)}
        self.spi = machine.SPI(SPI_PORT, SPI_HZ, sck=pin(CLOCK_PIN), mosi=pin(DATA_PIN), **end)
        self.pattern = None

    def shift(self, sent):
        """Shift bytes in, top bit first, and return those that came out of the far end."""
        returned = bytearray(len(sent))
        self.spi.write_readinto(sent, returned)
        return bytes(returned)

    def load(self, pattern, held=None):
        """Shift a pattern in behind the outputs. Return whether it, and `held`, came through."""
        if RETURN_PIN is None:
            self.shift(pattern)
            return True
        returned = self.shift(MARKER + pattern + pattern)
        return returned[REGISTERS:] == MARKER + pattern and held in (None, returned[:REGISTERS])

    def show_loaded(self, pattern):
        self.latch(1)
        self.latch(0)
        self.enable(0)  # Registers power up with any contents, so outputs are off until now.
        self.pattern = pattern

    def show(self, pattern):
        """Latch a pattern, unless it fails to come through the chain. Return whether it did."""
        self.pattern = None
        if not self.load(pattern):
            return False
        self.show_loaded(pattern)
        return True

    def holds_pattern(self):
        """Tell whether the registers still have the pattern; the outputs do not move."""
        if self.pattern is None:
            return False
        return RETURN_PIN is None or self.shift(MARKER + self.pattern) == self.pattern + MARKER


def say(text):
    sys.stdout.buffer.write(text.encode() + b"\n")


def reset(chain):
    if chain.show(bytes(REGISTERS)):
        say(f"\nairfl shift-register RIS\nBit count: {8 * REGISTERS}\n\n#READY!")
    else:
        say("#ERROR")


def switch_us(chain):
    """Time the loading of a pattern. The outputs do not move."""
    gc.collect()
    began = time.ticks_us()
    if not chain.load(chain.pattern or bytes(REGISTERS), chain.pattern):
        chain.pattern = None
    return time.ticks_diff(time.ticks_us(), began) + LOOP_US


def play(chain, rows, dwell_us, delay_us):
    """Latch each row on time, and then say when. Any byte from the host ends it in silence."""
    began = time.ticks_us()
    host = select.poll()
    host.register(sys.stdin, select.POLLIN)
    times = [0] * len(rows)
    gc.collect()  # So that it is less likely to run between two rows.
    due = delay_us
    for index, row in enumerate(rows):
        if not chain.load(row, chain.pattern):
            chain.pattern = None
            say("#ERROR")
            return
        while True:
            for _ in host.ipoll(0):
                chain.shift(chain.pattern or row)
                return
            if due - time.ticks_diff(time.ticks_us(), began) < LOOP_US:
                break
        while time.ticks_diff(time.ticks_us(), began) < due:
            pass
        chain.show_loaded(row)
        times[index] = time.ticks_diff(time.ticks_us(), began)
        # After a late switch, each dwell gives up at most a tenth.
        due = max(delay_us + (index + 1) * dwell_us, times[index] + dwell_us - dwell_us // 10)
    for index, when in enumerate(times):
        say(f"#TIME {index} {when}")


def obey_codebook(chain, rows, words):
    """Carry out `!ROW index hex`, which drops later rows, or `!PLAY rows dwell_us delay_us`."""
    if words[0] == b"!ROW" and len(words) == 3:
        index, row = int(words[1]), binascii.unhexlify(words[2])
        if len(row) == REGISTERS and 0 <= index <= min(len(rows), MAX_ROWS - 1):
            rows[index:] = [row]
            say(f"#ROW {index} {binascii.hexlify(rows[index]).decode().upper()}")
    elif words[0] == b"!PLAY" and len(words) == 4:
        count, dwell_us, delay_us = [int(word) for word in words[1:]]
        timely = dwell_us > 0 and 0 <= delay_us <= 120_000_000 - count * dwell_us
        if count == len(rows) and timely:
            play(chain, rows, dwell_us, delay_us)


def obey(chain, rows, command):
    """Carry out one upper-case line. As on the original panel, a bad one gets no reply."""
    if command.startswith(b"!0X") and len(command) == 3 + 2 * REGISTERS:
        say("#OK" if chain.show(binascii.unhexlify(command[3:])) else "#ERROR")
    elif command == b"?PATTERN":
        if not chain.holds_pattern():
            reset(chain)
        if chain.pattern is not None:
            say("#0X" + binascii.hexlify(chain.pattern).decode().upper())
    elif command == b"?VEXT":
        volts = machine.ADC(VSYS_PIN).read_u16() * 3 * 3.3 / 65535
        say(f"#{volts:05.2f} V")
    elif command == b"?SERIALNO":
        say(f"#SerNo: {machine.unique_id()[-1]:3d}")
    elif command == b"!RESET":
        reset(chain)
    elif command == b"?PLAY":
        say(f"#PLAY {MAX_ROWS} {switch_us(chain)}")
    elif command:
        obey_codebook(chain, rows, command.split())


def main():
    chain, rows = Chain(), []
    reset(chain)
    line = bytearray()
    while True:
        byte = sys.stdin.buffer.read(1)
        if not byte:
            return
        if byte == b"\n":
            try:  # noqa: SIM105
                obey(chain, rows, bytes(line).upper())
            except ValueError:  # A number or a pattern was malformed.
                pass
            line = bytearray()
        elif byte in b"!?":
            line = bytearray(byte)
        elif line and byte != b"\r" and len(line) < 2 * REGISTERS + 40:
            line.extend(byte)
        else:
            line = bytearray()


if __name__ == "__main__":
    main()
