"""DTX detection: telling a device that does not answer an audit from radios that fail."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ....dsp.channel.pilot_aided import Tracked
from ....dsp.sync.detection import FrameError, NoFrameError
from ...messages.records import FrameCapture, Uplink
from .harq import HarqResult


@dataclass
class DtxDetector:
    """Who was missing from an audit's bursts.

    Attributes:
        silent: Missing while the receiver was seen to work.
        unwitnessed: Missing from a burst that held nobody, with nobody heard since.
        missed: Missing once, after which the loop was closed again.
    """

    silent: set[int] = field(default_factory=set)
    unwitnessed: set[int] = field(default_factory=set)
    missed: set[int] = field(default_factory=set)

    def follow(
        self, capture: FrameCapture, uplink: Uplink, drifts: bool, spare: bool
    ) -> Tracked | None:
        """Return a burst's frame, or None if its senders stay away.

        Args:
            drifts: A transmitter may have slipped, so it has a second chance before it is silent.
            spare: A retry is left for that.

        Raises:
            FrameError: The burst is to be asked for again.
        """
        asked = set(capture.senders.tolist())
        try:
            frame = uplink.follow(capture)
        except NoFrameError:
            if not asked <= self.missed:
                self.missed |= asked
                raise
            self.unwitnessed |= asked
            return None
        absent = asked - set(frame.streams)
        if drifts and spare and (new := sorted(absent - self.missed)):
            self.missed |= absent
            raise FrameError(f"device {new[0]} is missing from it, or out of step")
        self.silent |= self.unwitnessed | (absent & self.missed if drifts else absent)
        self.unwitnessed = set()
        return frame

    def unanswered(self, groups: Sequence[HarqResult]) -> list[int]:
        """Return the devices that were silent, or sent no code while others' decoded."""
        decoded = {device for group in groups for device in group.decoded}
        garbled = {device for group in groups for device in group.garbled if decoded}
        return sorted((self.silent | garbled) - decoded)
