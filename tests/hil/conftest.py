from contextlib import ExitStack, closing

import numpy as np
import pytest
from scipy.signal import correlate

from airfl.dsp.waveform.frame import CARRIERS
from airfl.firmware_ris import Panel
from airfl.hil import Burst, Impairments, RadioError, Radios, Scene
from airfl.hil.lab.virtual import virtual_lab
from airfl.hil.radios.pluto import load_libiio
from airfl.hil.radios.rig import RadioRig

OFF = {
    name: False if field.annotation is bool else 0
    for name, field in Impairments.model_fields.items()
    if field.annotation in (bool, int, float)
    and name not in ("enabled", "full_scale_dbm", "amplifier_smoothness", "leak_growth")
}


@pytest.fixture(scope="session")
def only():
    """Make impairments that are all off but for the given ones."""
    return lambda **kept: Impairments(**{**OFF, "enabled": True, **kept})


@pytest.fixture(scope="session")
def libiio():
    try:
        return load_libiio()
    except RadioError as error:
        pytest.skip(str(error))


@pytest.fixture
def waveform(rng):
    """Make Gaussian noise of unit power, within 0.37 of the sample rate either side of DC."""

    def make(count, antennas=1):
        white = rng.normal(size=(antennas, count)) + 1j * rng.normal(size=(antennas, count))
        samples = np.fft.ifft(white * (np.abs(np.fft.fftfreq(count)) < 0.37))
        return (samples / np.sqrt(np.sum(np.abs(samples) ** 2) / count)).astype(np.complex64)

    return make


@pytest.fixture(scope="session")
def response():
    """Measure a software channel's link from antenna 0, on the frame's carriers: (48, rx)."""

    def measure(channel, transmitter=0):
        spectrum = np.zeros(64, complex)
        spectrum[CARRIERS] = np.exp(1j * np.pi * CARRIERS**2 / 48)
        samples = np.zeros((channel.truth()["H_d"].shape[2], 320), complex)
        samples[0] = np.tile(np.fft.ifft(spectrum), 5)
        now = channel.now() + 2 * channel.rig.uncertainty
        first, late = divmod(channel.arrival(transmitter, now), 1)
        iq = channel.exchange({transmitter: Burst(now, samples)}, int(first) + 192, 64).iq
        sent = spectrum[CARRIERS] * np.exp(-2j * np.pi * CARRIERS / 64 * late)
        return (np.fft.fft(iq)[:, CARRIERS] / sent).T

    return measure


@pytest.fixture(scope="session")
def error_db():
    """Return the power of the difference over that of what was expected."""
    norm = np.linalg.norm
    return lambda found, expected: 20 * np.log10(norm(found - expected) / norm(expected) + 1e-30)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def make_lab(request, stack):
    """Start a lab from the kinds of its radios. It has no multipath, so a link is one number.

    A test that chooses its impairments gets the vendors' quirks only if it asks for them.
    """

    def make(
        receiver="pluto", devices=("pluto",), impairments=None, scene=(), quirks=None, **radios
    ):
        quirks = impairments is None if quirks is None else quirks
        entries = [{"kind": one} if isinstance(one, str) else one for one in (receiver, *devices)]
        if any(entry["kind"] == "pluto" for entry in entries):
            request.getfixturevalue("libiio")
        sizes = {"devices": len(devices), "rx_antennas": 2, "tx_antennas": 1, "snr_db": 25}
        scene = Scene(**{**sizes, **dict(scene)})
        radios = Radios(receiver=entries[0], devices=entries[1:], **{"lead_s": 0.001, **radios})
        impairments = impairments or Impairments(delay_spread_s=0)
        return scene, stack.enter_context(
            virtual_lab(scene, impairments, radios, Panel.ideal(16, 1), 0, quirks=quirks)
        )

    return make


@pytest.fixture
def connect(stack):
    """Open the radios' front end in this process, with some of the lab's settings changed."""

    def make(scene, lab, **changes):
        radios = Radios.model_validate({**lab.radios.model_dump(), **changes})
        rig = stack.enter_context(closing(RadioRig(scene, radios)))
        rig.open()
        return rig

    return make


@pytest.fixture
def locate():
    """Send a burst from one transmitter. Return its offset, and its gain at each antenna."""

    def find(front_end, transmitter, samples):
        now, doubt = front_end.now(), front_end.rig.uncertainty
        burst, length = Burst(now + doubt, samples), samples.shape[1]
        iq = front_end.exchange({transmitter: burst}, now, length + 2 * doubt).iq
        match = np.array([correlate(row, samples[0], "valid") for row in iq])
        energy = np.sum(np.abs(match) ** 2, axis=0)
        best = int(energy.argmax())
        assert energy[best] > 50 * np.median(energy), "the burst was not heard"
        return best - doubt, match[:, best] / np.sum(np.abs(samples[0]) ** 2)

    return find
