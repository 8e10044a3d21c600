"""The channel estimator's interface, and the two that send no pilots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ....dsp.arrays import ComplexArray, IntArray
from ....dsp.channel.estimation import Estimate
from ...messages.records import ChannelHistory, Sounding, Uplink
from ...stages import Memories
from ..context import RoundContext
from ..radio.interface import Acquisition, AirInterface


@dataclass(frozen=True)
class Csi:
    """What is known of some devices' channels before the design.

    Attributes:
        reflection: The setting of the RIS under which the devices were found.
        estimates: One, or with multipath one for each of some subcarriers; none if the scheme is
            not coherent.
        groups: Elements with one label must switch together; -1 marks a dead one.
        history, memories: The round's, with what the estimator has added.
        sounding: None if no pilots were sent.
    """

    devices: list[int]
    reflection: ComplexArray
    estimates: list[Estimate]
    groups: IntArray
    history: ChannelHistory
    memories: Memories
    sounding: Sounding | None = None

    def only(self, row: int) -> "Csi":
        """Return what is known of one of the devices."""
        estimates = [one.only([row]) for one in self.estimates]
        return replace(self, devices=[self.devices[row]], estimates=estimates)

    def added_to(self, uplink: Uplink) -> Uplink:
        """Return an uplink with this sounding and these estimates."""
        estimates = self.estimates
        names = vars(estimates[0]) if len(estimates) > 1 else ()
        by_tone = {name: np.array([getattr(one, name) for one in estimates]) for name in names}
        middle = estimates[len(estimates) // 2]
        return replace(uplink, sounding=self.sounding, estimate=middle, by_tone=by_tone)


class ChannelEstimator(Protocol):
    """Learns the links, as far as the scheme needs them."""

    def estimate(self, radio: AirInterface, found: Acquisition, context: RoundContext) -> Csi:
        """Return the CSI of the devices that were found."""


@dataclass(frozen=True)
class GivenEstimates:
    """Is told the estimates: by the paper's error model, or by a round file.

    Attributes:
        at_antennas: They know nothing of the whitening and the back-offs.
    """

    told: Callable[[Sequence[int]], list[Estimate]]
    groups: IntArray
    at_antennas: bool = False

    def estimate(self, radio: AirInterface, found: Acquisition, context: RoundContext) -> Csi:
        """See `ChannelEstimator.estimate`."""
        estimates, state = self.told(found.devices), context.state
        if self.at_antennas:
            estimates = [radio.link.applied_to(one, found.devices) for one in estimates]
        return Csi(
            found.devices, found.reflection, estimates, self.groups, state.known, state.memories
        )


NO_ESTIMATES = GivenEstimates(lambda _devices: [], np.zeros(0, int))
