"""What the base station remembers of each device from round to round."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Standing:
    """One device's record.

    Attributes:
        flags: Flags that count towards a suspension. Until the first, a clean audit removes one.
        suspensions: How often it has been suspended.
        returns_in: The first round after its latest suspension.
    """

    flags: int = 0
    suspensions: int = 0
    returns_in: int = 0

    def suspended(self, round_index: int) -> bool:
        """Return whether the device sits this round out."""
        return round_index < self.returns_in

    def flagged(self, round_index: int, suspend_after: int, suspend_rounds: int) -> "Standing":
        """Return the record after a flag. A device returns one flag short of a suspension."""
        if not suspend_after or self.flags + 1 < suspend_after:
            return replace(self, flags=self.flags + 1)
        length = suspend_rounds << min(self.suspensions, 20)
        return Standing(suspend_after - 1, self.suspensions + 1, round_index + 1 + length)

    def cleared(self) -> "Standing":
        """Return the record after a clean audit."""
        return self if self.suspensions else replace(self, flags=max(self.flags - 1, 0))
