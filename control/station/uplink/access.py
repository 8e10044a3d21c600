"""The interface of a way to share the air."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ..context import RoundContext
from ..csi.estimator import Csi
from ..notes import Notes
from ..radio.harq import Recovery
from ..radio.interface import AirInterface
from ..receiver.output import ReceiverOutput


@dataclass(frozen=True)
class Delivery:
    """The devices' updates, as they arrived.

    Attributes:
        recovery: What was decoded, if the devices sent coded updates in place of a payload.
    """

    received: ReceiverOutput
    notes: Notes
    recovery: Recovery | None = None


class MultipleAccess(ABC):
    """Has the devices send their updates, and receives them."""

    @abstractmethod
    def deliver(
        self, radio: AirInterface, csi: Csi, notes: Notes, context: RoundContext
    ) -> Delivery:
        """Design for the CSI, transmit and receive.

        Raises:
            SkippedError: A policy leaves the round without a payload.
        """

    def repeat(
        self, radio: AirInterface, first: Delivery, rows: list[int], context: RoundContext
    ) -> Delivery | None:
        """Receive the payload once more from these rows' devices alone; None if that cannot be."""
        return None
