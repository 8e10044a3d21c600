import socket
import sys
import threading
import time
from contextlib import suppress
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest

from airfl.firmware_ris import Panel, PanelFaultError, RisInputError
from airfl.firmware_ris.drivers.openris import OpenRisDriver
from airfl.firmware_ris.drivers.spi import SpiDriver
from airfl.firmware_ris.drivers.timing import Schedule

ONE_BIT = np.array([1, -1])


class TileServer(threading.Thread):
    """Behaves as OpenRIS's server does. `script` holds (delay, reply) for coming messages."""

    def __init__(self):
        super().__init__(daemon=True)
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        self.tiles, self.script = {}, []

    def run(self):
        with suppress(OSError):
            while True:
                self.connection, _ = self.listener.accept()
                with self.connection, suppress(OSError):
                    self.talk()

    def talk(self):
        while message := self.connection.recv(1025):
            if len(message) == 1025:
                delay_s, reply = self.script.pop(0) if self.script else (0, b"a")
                time.sleep(delay_s)
                rows = [row.split(" ") for row in message[2:].decode().split(";")]
                self.tiles[int(message[:2])] = np.array(rows, dtype=int)
                self.connection.sendall(reply)
                if reply == b"b":
                    return


@pytest.fixture
def tiles(stack):
    server = TileServer()
    server.start()
    stack.enter_context(server.listener)

    def driver(columns=16, timeout_s=5):
        opened = OpenRisDriver(Panel(16, columns, ONE_BIT), server.address, timeout_s)
        stack.callback(opened.close)
        return opened

    server.driver = driver
    return server


def test_openris_tiles_get_the_element_map_of_the_makers_example(tiles, rng):
    grid = rng.integers(0, 2, (16, 48), dtype=np.uint8)
    tiles.driver(columns=48).write(grid.ravel())
    assert sorted(tiles.tiles) == [1, 2, 3]
    for number, sent in tiles.tiles.items():
        # The example mirrors a tile, transposes it, gives each cell two bits, and turns it over.
        tile = grid[:, 16 * (number - 1) : 16 * number]
        np.testing.assert_array_equal(sent, np.rot90(np.kron(np.fliplr(tile).T, [1, 1]), 2))


def test_openris_refusal_of_one_tile_fails_the_pattern(tiles):
    driver = tiles.driver(columns=32)
    tiles.script = [(0, b"a"), (0, b"b")]
    with pytest.raises(PanelFaultError, match="refused the pattern of tile 2"):
        driver.write(np.zeros(512, np.uint8))
    driver.write(np.ones(512, np.uint8))
    assert tiles.tiles[2].all()


def test_openris_late_reply_does_not_confirm_the_next_pattern(tiles):
    driver = tiles.driver(timeout_s=0.1)
    tiles.script = [(0.15, b"a"), (0, b"")]
    for _ in range(2):
        with pytest.raises(PanelFaultError, match="does not answer"):
            driver.write(np.ones(256, np.uint8))


def test_openris_server_that_hung_up_puts_the_pattern_in_doubt(tiles):
    driver = tiles.driver()
    driver.write(np.ones(256, np.uint8))
    assert driver.read() is None
    tiles.connection.shutdown(socket.SHUT_RDWR)
    time.sleep(0.02)
    with pytest.raises(PanelFaultError, match="hung up"):
        driver.read()


@pytest.mark.parametrize("panel", [Panel.ideal(256, 2), Panel.ideal(64, 1), Panel.ideal(1024, 1)])
def test_openris_refuses_a_panel_that_it_cannot_be(panel):
    with pytest.raises(RisInputError, match="OpenRIS"):
        OpenRisDriver(panel, "127.0.0.1")


class FakeSpiDev:
    """spidev's calls, on a chain of registers that latch when a transfer ends."""

    __slots__ = ("max_speed_hz", "miso", "mode", "opened", "outputs", "registers")

    def open(self, bus, device):
        if (bus, device) != (0, 0):
            raise FileNotFoundError(2, "No such file or directory")
        self.opened = True

    def close(self):
        self.opened = False

    def xfer2(self, values):
        assert (self.opened, self.mode) == (True, 0)
        stream = self.registers + values
        self.registers = stream[len(values) :]
        self.outputs = "".join(f"{byte:08b}" for byte in self.registers)
        return [self.miso(byte) for byte in stream[: len(values)]]


@pytest.fixture
def chain(monkeypatch):
    spi = FakeSpiDev()
    spi.registers, spi.miso = [0xAA, 0xAA], lambda byte: byte
    monkeypatch.setitem(sys.modules, "spidev", SimpleNamespace(SpiDev=lambda: spi))
    return spi


def test_spi_latches_codes_in_wiring_order_and_reads_them_back(chain):
    panel = Panel(1, 5, Panel.ideal(1, 3).states, wiring=(1, 2, 3, 4, 0))
    driver = SpiDriver(panel, "/dev/spidev0.0")
    assert driver.read() is None
    driver.write(np.array([7, 1, 2, 3, 4], np.uint8))
    assert driver.read().tolist() == [7, 1, 2, 3, 4]
    assert chain.outputs == "".join(["001", "010", "011", "100", "111", "0"])


@pytest.mark.parametrize(
    ("code", "part", "fault"),
    [(0, "miso", lambda _: 0), (1, "miso", lambda _: 255), (0, "registers", [0, 0, 0])],
)
def test_spi_does_not_confirm_a_stuck_wire_or_a_chain_of_another_length(chain, code, part, fault):
    setattr(chain, part, fault)
    with pytest.raises(PanelFaultError, match="does not return what was sent"):
        SpiDriver(Panel.ideal(16, 1), "/dev/spidev0.0").write(np.full(16, code, np.uint8))


def test_spi_notices_registers_that_lost_power(chain):
    driver = SpiDriver(Panel.ideal(16, 1), "/dev/spidev0.0")
    driver.write(np.ones(16, np.uint8))
    chain.registers = [0, 0]
    with pytest.raises(PanelFaultError, match="lost its last pattern"):
        driver.read()


def test_spi_without_a_return_wire_works_only_when_told_and_says_so(chain):
    chain.miso = lambda _: 0
    driver = SpiDriver(Panel.ideal(16, 1), "/dev/spidev0.0", confirmed=False)
    driver.write(np.ones(16, np.uint8))
    assert (chain.outputs, driver.read(), driver.name) == ("1" * 16, None, "spi, unconfirmed")


def test_spi_names_a_missing_device(chain):
    with pytest.raises(PanelFaultError, match=r"spidev1\.0 .* SPI is enabled"):
        SpiDriver(Panel.ideal(16, 1), "/dev/spidev1.0").read()


def test_spi_plays_each_row_and_checks_it_as_the_next_goes_in(chain):
    driver, book = SpiDriver(Panel.ideal(16, 1), "/dev/spidev0.0"), np.eye(16, dtype=np.uint8)[:4]
    shown = [chain.outputs.index("1") for _ in driver.play(book, Schedule(1e-4, 0))]
    assert shown == [0, 1, 2, 3]
    for rows_shown in (2, 4):
        playing = driver.play(book, Schedule(1e-4, 0))
        assert len(list(islice(playing, rows_shown))) == rows_shown
        chain.registers = [0, 0]
        with pytest.raises(PanelFaultError, match="lost its last pattern"):
            next(playing)
