"""Compiling what a round will need, before any transmitter is switched on."""

from importlib import import_module

import numpy as np

from ...dsp.aircomp import equaliser
from ...dsp.coding import Decoder, Encoder, Message
from ...firmware_ris import Panel
from ...optimizer import tones
from ...optimizer.solver import warm_up
from ..config import Config


def load_kernels(config: Config, panel: Panel) -> None:
    """Compile the solvers and the receiver, or read them from disk. Any device may be absent."""
    for devices in {1, config.scene.devices}:
        for discrete in {False, panel.states is not None}:
            warm_up(devices, discrete)
    if config.design.method == "paper":
        import_module("...optimizer.paper", __package__)
    if config.sounding.echoes != "never":
        tones.design_beams(np.ones((2, 1, 1, 1)), 0, 1)
    equaliser(np.ones((1, 1), np.complex64))
    message = Message(bit_count=8, bits_per_symbol=2, key=0)
    Decoder(message).attempt(Encoder(message, np.zeros(8, np.uint8)).symbols(0, 256), 0.1)
