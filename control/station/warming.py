"""Compiling what a round will need: on several cores, and before any transmitter is on."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module

import numpy as np
from numba.core import event

from ...dsp.coding import Decoder, Encoder, Message
from ...dsp.receive.combining import equaliser
from ...firmware_ris import Panel
from ...firmware_ris.children import Child, Pipes
from ...optimizer.aggregation import wideband
from ...optimizer.fast import load_kernel
from ...optimizer.solver import warm_up
from ..config import Config
from ..workers import cores


def _load_receiver() -> None:
    equaliser(np.ones((1, 1), np.complex64))
    message = Message(bit_count=8, bits_per_symbol=2, key=0)
    Decoder(message).attempt(Encoder(message, np.zeros(8, np.uint8)).symbols(0, 256), 0.1)


def _help_the_solver(_: Pipes) -> None:
    logging.disable()
    load_kernel("relax")
    load_kernel("descend")


def _help_the_receiver(_: Pipes) -> None:
    logging.disable()
    # Without a core to spare, it waits for what the first round needs.
    load_kernel("descend" if cores() > 2 else "relax")
    _load_receiver()


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Load one of the solver's kernels. If it has to be compiled, other processes do the rest."""
    with ExitStack() as stack:
        helpers = [_help_the_solver, _help_the_receiver] * (cores() > 1)

        class Starter(event.Listener):
            def on_start(self, happened: event.Event) -> None:
                while helpers and happened.data["dispatcher"].stats.cache_path:
                    stack.callback(Child(helpers.pop(0)).end)

            def on_end(self, happened: event.Event) -> None:
                """Nothing."""

        with event.install_listener("numba:compile", Starter()):
            load_kernel("recover")
        yield


def load_kernels(config: Config, panel: Panel) -> None:
    """Compile the solvers and the receiver, or read them from disk. Any device may be absent."""
    for devices in {1, config.scene.devices}:
        for discrete in {False, panel.states is not None}:
            warm_up(devices, discrete)
    if config.design.method == "paper":
        import_module("...optimizer.paper.algorithm", __package__)
    if config.sounding.echoes != "never":
        wideband.design_precoders(np.ones((2, 1, 1, 1)), 0, 1)
    _load_receiver()
