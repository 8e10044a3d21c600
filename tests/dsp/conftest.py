import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from airfl.dsp.waveform.frame import OCCUPANCY, modulate


@pytest.fixture
def gaussian(rng):
    """Draw circular Gaussian values of unit power."""
    return lambda *shape: (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


@pytest.fixture
def on_air(gaussian):
    """Send each stream's data through channels (streams, rx), with `noise` on each data symbol."""

    def send(frame, channels, data=None, noise=1.0, lead=40):
        data = [None] * len(channels) if data is None else data
        waves = np.stack([modulate(frame, k, row) for k, row in enumerate(data)])
        iq = np.pad(channels.T @ waves, ((0, 0), (lead, 40)))
        return (iq + np.sqrt(noise / OCCUPANCY) * gaussian(*iq.shape)).astype(np.complex64)

    return send


@pytest.fixture(scope="session")
def bench():
    """The echoing channels and the whole round of benchmarks/echoes.py."""
    return SimpleNamespace(**runpy.run_path(Path(__file__).parents[2] / "benchmarks" / "echoes.py"))


@pytest.fixture
def room(bench, gaussian):
    """Draw Rayleigh paths of equal mean power at these delays, for (devices, rx, tx) antennas."""

    def draw(delays, snr_db, shape=(3, 2, 1)):
        level = np.sqrt(10 ** (snr_db / 10) / len(delays))
        return bench.Paths(level * gaussian(*shape, len(delays)), np.array(delays, float))

    return draw
