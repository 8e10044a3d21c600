"""What an attempt at a round leaves behind if it stands. A failed one's notes are thrown away."""

from dataclasses import dataclass, replace

from ..messages.findings import Finding
from ..messages.records import ChannelHistory
from ..stages import Memories


@dataclass(frozen=True)
class Notes:
    """The channel's history and the stages' memories for the next round, and the findings."""

    history: ChannelHistory
    memories: Memories
    findings: tuple[Finding, ...] = ()

    def with_findings(self, *findings: Finding) -> "Notes":
        """Return the notes with more findings."""
        return replace(self, findings=self.findings + findings)


class SkippedError(Exception):
    """A policy leaves the round without a payload, as `design.on_infeasible` may."""

    def __init__(self, notes: Notes) -> None:
        super().__init__()
        self.notes = notes
