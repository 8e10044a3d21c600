"""MicroPython firmware for a shift-register panel on a Raspberry Pi Pico.

It speaks the OpenSourceRIS protocol on the USB serial port. Set the constants below for your
panel, and copy this file to the board as main.py.
"""

import binascii
import sys

import machine

REGISTERS = 32  # 8-bit registers in the chain: elements times bits per element, over 8.
DATA_PIN = 19  # To the first register's serial input.
CLOCK_PIN = 18  # To every shift clock.
LATCH_PIN = 17  # To every storage clock.
ENABLE_PIN = 20  # To every output enable, which is active low.
RETURN_PIN = 16  # From the last register's serial output; None if that is not wired.

# Goes through the chain ahead of the pattern, so that a stuck wire cannot pass for a plain one.
MARKER = b"\xc5\x3a"
VSYS_PIN = 29


class Chain:
    """The registers. `pattern` is what their outputs show, or None if that is in doubt."""

    def __init__(self):
        pin = machine.Pin
        self.enable = pin(ENABLE_PIN, pin.OUT, value=1)
        self.data = pin(DATA_PIN, pin.OUT, value=0)
        self.clock = pin(CLOCK_PIN, pin.OUT, value=0)
        self.latch = pin(LATCH_PIN, pin.OUT, value=0)
        self.end = None if RETURN_PIN is None else pin(RETURN_PIN, pin.IN, pin.PULL_DOWN)
        self.pattern = None

    def shift(self, sent):
        """Shift bytes in, top bit first, and return those that came out of the far end."""
        data, clock, end = self.data, self.clock, self.end
        returned = bytearray(len(sent))
        for index, byte in enumerate(sent):
            seen = 0
            for bit in range(7, -1, -1):
                if end is not None:
                    seen = seen << 1 | end()
                data(byte >> bit & 1)
                clock(1)
                clock(0)
            returned[index] = seen
        return bytes(returned)

    def show(self, pattern):
        """Latch a pattern, unless it fails to come through the chain. Return whether it did."""
        self.pattern = None
        if self.end is None:
            self.shift(pattern)
        elif self.shift(MARKER + pattern + pattern)[REGISTERS:] != MARKER + pattern:
            return False
        self.latch(1)
        self.latch(0)
        self.enable(0)  # Registers power up with any contents, so outputs are off until now.
        self.pattern = pattern
        return True

    def holds_pattern(self):
        """Tell whether the registers still have the pattern; the outputs do not move."""
        if self.pattern is None:
            return False
        return self.end is None or self.shift(MARKER + self.pattern) == self.pattern + MARKER


def say(text):
    sys.stdout.buffer.write(text.encode() + b"\n")


def reset(chain):
    if chain.show(bytes(REGISTERS)):
        say(f"\nairfl shift-register RIS\nBit count: {8 * REGISTERS}\n\n#READY!")
    else:
        say("#ERROR")


def obey(chain, command):
    """Carry out one upper-case line. As on the original panel, a bad one gets no reply."""
    if command.startswith(b"!0X") and len(command) == 3 + 2 * REGISTERS:
        try:
            pattern = binascii.unhexlify(command[3:])
        except ValueError:
            return
        say("#OK" if chain.show(pattern) else "#ERROR")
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


def main():
    chain = Chain()
    reset(chain)
    line = bytearray()
    while True:
        byte = sys.stdin.buffer.read(1)
        if not byte:
            return
        if byte == b"\n":
            obey(chain, bytes(line).upper())
            line = bytearray()
        elif byte in b"!?":
            line = bytearray(byte)
        elif line and byte != b"\r" and len(line) < 2 * REGISTERS + 16:
            line.extend(byte)
        else:
            line = bytearray()


if __name__ == "__main__":
    main()
