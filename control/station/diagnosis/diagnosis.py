"""A round's diagnosis, from nothing but what a real base station knows."""

import math
from dataclasses import dataclass

import numpy as np

from ....firmware_ris import Panel
from ...messages.findings import RoundLog
from ...messages.link import LinkState
from ...messages.results import RoundResult
from ..link.ris import Basis
from ..radio.harq import Recovery
from ..receiver.coherent import Reception
from ..receiver.output import ReceiverOutput
from . import causes
from .budget import error_budget
from .channels import compare_channels


def _audited_mse(received: Reception, recovery: Recovery | None) -> float | None:
    """Return the sum's MSE against the decoded updates, if all were decoded."""
    declared = received.uplink.declared
    if recovery is None or len(recovery.decoded) < len(declared.devices):
        return None
    error = received.total.astype(np.complex64)
    for device, amplitude in zip(declared.devices.tolist(), declared.amplitudes, strict=True):
        error -= np.float32(amplitude) * received.codec.symbols(recovery.decoded[device])
    return float(np.mean(np.abs(error) ** 2, dtype=float))


@dataclass(frozen=True)
class Diagnostician:
    """Adds the error budget and the link's figures to a result, and its findings to the log."""

    panel: Panel
    basis: Basis

    def diagnosed(
        self,
        result: RoundResult,
        received: ReceiverOutput,
        recovery: Recovery | None,
        link: LinkState,
        log: RoundLog,
    ) -> RoundResult:
        """Return the result of a round that had a payload, with its diagnosis."""
        uplink, heard, budget = received.uplink, link.conditions, {}
        channels = compare_channels(uplink, link, self.panel, self.basis)
        if channels and isinstance(received, Reception):
            # A flagged device may have sent another payload than it coded.
            honest = not any(device.flagged for device in result.devices)
            exact = _audited_mse(received, recovery) if honest else None
            budget = error_budget(received, link, channels, exact)
        log.note(
            *causes.of_the_band(link, budget, channels),
            *causes.of_the_amplifiers(uplink, link, budget),
            *causes.of_the_converter(uplink, budget),
            *(causes.of_the_channel(uplink, link, channels, budget) if channels else ()),
        )
        devices = list(result.devices)
        for row, device in enumerate(uplink.declared.devices.tolist()):
            timing, cfo_hz = heard.offsets.get(device, (None, None))
            figures = {
                "link_snr_db": float(channels.link_snrs_db[row]) if channels else None,
                "cfo_hz": cfo_hz,
                "timing_samples": timing,
                "back_off_db": link.back_off_db(device),
            }
            devices[device] = devices[device].model_copy(update=figures)
        return result.model_copy(
            update={
                "mse_estimated": sum(budget.values()) if budget else None,
                "budget": budget,
                # Devices that send one at a time each have their own phases.
                "ris_gain_db": channels.ris_gain_db if channels and budget else None,
                "headroom_db": -20 * math.log10(heard.peak) if heard.peak else None,
                "devices": tuple(devices),
            }
        )
