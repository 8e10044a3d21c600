"""What the base station remembers of each device from round to round."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Reputation:
    """One device's record.

    Attributes:
        flags: Flags that count towards a suspension. Until the first, a clean audit removes one.
        suspensions: How often it has been suspended.
        returns_in: The first round after its latest suspension.
        selected_in: With selection, the last round for which it was chosen.
        snr_db: With selection, a running mean of its sounded SNR.
        audited_in: The last round in which its update was decoded.
        due: It is to be audited when it next sends.
        unanswered: How many audits in a row it has not answered.
        contrary: The evidence, from its updates, that it opposes the updates' momentum.
        hint: The same from payloads in which it cannot be told apart. It only draws an audit.
        size: The number of examples that it last declared; 0 before it has sent.
    """

    flags: int = 0
    suspensions: int = 0
    returns_in: int = 0
    selected_in: int = 0
    snr_db: float | None = None
    audited_in: int = 0
    due: bool = False
    unanswered: int = 0
    contrary: float = 0.0
    hint: float = 0.0
    size: int = 0

    def suspended(self, round_index: int) -> bool:
        """Return whether the device sits this round out."""
        return round_index < self.returns_in

    def is_due(self, round_index: int) -> bool:
        """Return whether the device must be audited if it sends in this round."""
        return self.due or self.returns_in == round_index

    def flagged(self, round_index: int, suspend_after: int, suspend_rounds: int) -> "Reputation":
        """Return the record after a flag. A device returns one flag short of a suspension."""
        if not suspend_after or self.flags + 1 < suspend_after:
            return replace(self, flags=self.flags + 1)
        length = suspend_rounds << min(self.suspensions, 20)
        return replace(
            self,
            flags=suspend_after - 1,
            suspensions=self.suspensions + 1,
            returns_in=round_index + 1 + length,
            due=True,
        )

    def sounded(self, snr_db: float) -> "Reputation":
        """Return the record after a sounding. One fade moves it only half-way."""
        mean = snr_db if self.snr_db is None else (self.snr_db + snr_db) / 2
        return replace(self, snr_db=round(mean, 2))

    def cleared(self) -> "Reputation":
        """Return the record after a clean audit."""
        return self if self.suspensions else replace(self, flags=max(self.flags - 1, 0))
