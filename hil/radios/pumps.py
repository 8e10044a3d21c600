"""Gapless streams for radios without timestamps.

A thread moves one block after another, so that counting blocks tells the time. A transmitter sends
zeros between bursts, and the receiver throws away what nobody asked for, stale buffers included.
No stream ever waits for the control process, so a slow one can be late but cannot lose samples.
"""

import threading
import time
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...dsp.arrays import ComplexArray
from ..frontend import LateError, StreamError, XrunError
from .plan import KERNEL_BUFFERS

_STALL_S = 10.0
_SLOWER = "Raise radios.buffer_s, as `airfl calibrate` proposes, or lower radios.sample_rate_hz."


class Dma(Protocol):
    """The buffers of one direction of a radio."""

    def lost(self) -> bool:
        """Tell whether samples were lost since the last call."""

    def close(self) -> None:
        """Destroy the buffers."""


class Pace:
    """How far the pumps of one rig may run.

    Attributes:
        blocks: The receiver reads this many blocks, and each transmitter stays a queue ahead.
            Only in lockstep do they stop there.
    """

    def __init__(self, block: int, lockstep: bool) -> None:
        self.block, self.lockstep = block, lockstep
        self.blocks = 0
        self.pumps: list[Pump] = []

    def advance(self, blocks: int) -> None:
        """Let every pump run to `blocks`."""
        self.blocks = max(self.blocks, blocks)
        for pump in self.pumps:
            with pump.changed:
                pump.changed.notify_all()


class Pump:
    """What both directions share: the thread, its count and its failure.

    Attributes:
        slowest_s: The longest that one block has taken since `forgive`, on the wall clock.
    """

    ahead = 0
    _loss = ""

    def __init__(self, label: str, dma: Dma, pace: Pace) -> None:
        self._label, self._dma, self._pace = label, dma, pace
        self.changed = threading.Condition()
        self._begun = self._done = 0  # In samples.
        self._goal = 0
        self.slowest_s = 0.0
        self._failure: str | None = None
        self._ending = False
        self._thread = threading.Thread(target=self._run, name=label, daemon=True)
        pace.pumps.append(self)
        self._thread.start()

    def _limit(self) -> int:
        return max(self._pace.blocks + self.ahead, 1) * self._pace.block

    def _may_move(self) -> bool:
        return not self._pace.lockstep or self._begun < self._limit()

    def _move(self, start: int) -> None:
        raise NotImplementedError

    def _run(self) -> None:
        failure, last = "its stream was ended", time.perf_counter()
        try:
            while True:
                with self.changed:
                    self.changed.wait_for(lambda: self._ending or self._may_move())
                    if self._ending:
                        break
                    self._begun += self._pace.block
                self._move(self._done)
                with self.changed:
                    self._done, now = self._begun, time.perf_counter()
                    self.slowest_s, last = max(self.slowest_s, now - last), now
                    if self._done >= self._goal:
                        self.changed.notify_all()
        except Exception as error:  # Only its text is kept: its frames hold on to the buffer.
            failure = str(error)
        self._dma.close()
        with self.changed:
            self._failure = failure
            self.changed.notify_all()

    def _wait(self, index: int) -> None:
        with self.changed:
            self._goal = index
            while self._done < index and self._failure is None:
                before = self._done
                if not self.changed.wait(_STALL_S) and self._done == before:
                    raise StreamError(f"{self._label} moved no samples for {_STALL_S:g} s.")
            if self._failure is not None:
                raise StreamError(f"{self._label} dropped out: {self._failure}")

    def _claim(self, start: int, what: str) -> None:
        if start < self._begun:
            raise LateError(f"A {what} came too late for {self._label}. Raise radios.lead_s.")

    def settle(self) -> None:
        self._wait(self._limit())

    def forgive(self) -> None:
        self._dma.lost()
        self.slowest_s = 0.0

    def check(self) -> None:
        self._wait(0)
        if self._dma.lost():
            raise XrunError(f"{self._label} had an {self._loss}. {_SLOWER}")

    def end(self) -> None:
        with self.changed:
            self._ending = True
            self.changed.notify_all()

    def join(self) -> None:
        """Wait for the buffers to be destroyed after `end`."""
        self._thread.join(_STALL_S)


class SendPump(Pump):
    """Writes zeros, or the part of a burst that falls in each block."""

    ahead = KERNEL_BUFFERS - 1  # iiod keeps one block to fill.
    _loss = "underflow"

    def __init__(
        self, label: str, dma: Dma, pace: Pace, write: Callable[[ComplexArray], None], channels: int
    ) -> None:
        self._write = write
        self._silence = np.zeros((channels, pace.block), np.complex64)
        self._burst: tuple[int, ComplexArray] = (0, self._silence[:, :0])
        super().__init__(label, dma, pace)

    def _move(self, start: int) -> None:
        block, (first, dac) = self._silence, self._burst
        low, high = max(first, start), min(first + dac.shape[1], start + self._pace.block)
        if low < high:
            block = block.copy()
            block[:, low - start : high - start] = dac[:, low - first : high - first]
        self._write(block)

    def position(self) -> int:
        # From a full queue behind the count, to one block in transit ahead of it.
        return self._done - (KERNEL_BUFFERS - 1) * self._pace.block // 2

    def earliest(self) -> int:
        return self._begun

    def send(self, start: int, dac: ComplexArray) -> None:
        with self.changed:
            self._claim(start, "burst")
            self._burst = (start, dac)

    def withdraw(self) -> None:
        """Send no more of the burst."""
        self._burst = (0, self._silence[:, :0])

    def hand_over(self, due: int) -> None:
        """The pump takes a burst at once."""

    def finish(self) -> None:
        # Once its last block is queued, no later underflow can move a burst.
        self._wait(self._burst[0] + self._burst[1].shape[1])


class ListenPump(Pump):
    """Reads every block, and keeps the part that falls in the window."""

    _loss = "overflow"

    def __init__(
        self, label: str, dma: Dma, pace: Pace, read: Callable[[], ComplexArray], channels: int
    ) -> None:
        self._read = read
        self._window: tuple[int, ComplexArray] = (0, np.zeros((channels, 0), np.complex64))
        super().__init__(label, dma, pace)

    def _move(self, start: int) -> None:
        block = self._read()
        first, out = self._window
        low, high = max(first, start), min(first + out.shape[1], start + self._pace.block)
        if low < high:
            out[:, low - first : high - first] = block[:, low - start : high - start]

    def position(self) -> int:
        return self._done + (KERNEL_BUFFERS + 1) * self._pace.block // 2

    def earliest(self) -> int:
        return self._begun + (KERNEL_BUFFERS + 1) * self._pace.block

    def listen(self, start: int, count: int) -> None:
        window = np.zeros((len(self._window[1]), count), np.complex64)
        with self.changed:
            self._claim(start, "capture")
            self._window = (start, window)

    def collect(self) -> ComplexArray:
        first, out = self._window
        self._wait(first + out.shape[1])
        return out
