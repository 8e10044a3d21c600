"""Channel estimation over the rounds: the quasi-static paths through the RIS are tracked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....dsp.arrays import IntArray
from ....dsp.channel import quasi_static
from ....dsp.channel.prediction import correlation
from ....dsp.channel.sounding import Observed
from ....dsp.waveform.frame import WIDTH
from ....dsp.waveform.multipath import TERMS
from ...config.random_streams import RandomStream
from ...messages.findings import Code
from ...messages.records import ChannelHistory, Sounding
from ..context import RoundContext
from ..radio.interface import AirInterface, SoundingSchedule
from .per_round import PerRoundEstimator, Smoothed

_UNKNOWN_CORRELATION = 0.5  # From the sounding to the payload, until probes have shown the motion.


@dataclass(frozen=True)
class TrackingEstimator(PerRoundEstimator):
    """Sounds a few configurations in each round, and estimates from all rounds' soundings.

    Its variances include what will move before the payload.

    Attributes:
        revisits: The configurations that a round sounds again.
        reference_every: With free oscillators, the bursts between two repeats of the first.
        probes: How many exchanges lie between the sounding and the payload.
    """

    revisits: int
    reference_every: int
    probes: int
    seed: int

    def _schedules(
        self,
        devices: Sequence[int],
        history: ChannelHistory,
        everything: bool,
        radio: AirInterface,
        index: int,
    ) -> tuple[SoundingSchedule, SoundingSchedule]:
        whole = self._longest_waiting(len(self.plan.patterns), history, radio.tracks_cfo, index)
        if everything or not history.slow.keys() >= set(devices):
            return whole, whole
        return self._longest_waiting(self.revisits, history, radio.tracks_cfo, index), whole

    def _longest_waiting(
        self, count: int, history: ChannelHistory, phases_turn: bool, index: int
    ) -> SoundingSchedule:
        """Return the configurations that have waited longest, in a new order."""
        rng = RandomStream.REVISITS.generator(self.seed, index)
        visited = 0 if history.visited is None else history.visited
        rows = rng.permutation(np.argsort(rng.random(len(self.plan.patterns)) + visited)[:count])
        reference = np.zeros(len(rows), bool)
        # On a shared reference the phases hold, and a reference would only follow the room.
        if phases_turn and self.reference_every:
            places = np.arange(1, len(rows), self.reference_every)[1:]
            rows = np.append(np.insert(rows, places, rows[0]), rows[0])
            reference = rows == rows[0]
        return SoundingSchedule(self.plan.patterns[rows], self.plan.groups, reference, rows)

    def _smoothed(
        self,
        sounding: Sounding,
        devices: Sequence[int],
        history: ChannelHistory,
        context: RoundContext,
    ) -> Smoothed | None:
        now = super()._smoothed(sounding, devices, history, context)
        if now is None or sounding.rows is None:
            return now
        after = self._with_sounding(history, now.observed, sounding.rows, devices, context)
        if after is None:
            return None
        tracked, motion = [after.slow[device] for device in devices], after.motion
        kept = [
            correlation(motion[k], self.probes + 1) if k in motion else _UNKNOWN_CORRELATION
            for k in devices
        ]
        pairs, noise = list(zip(tracked, kept, strict=True)), now.observed.variance
        ageing = np.array(
            [(one.direct_variance(left), one.scatter - noise) for one, left in pairs]
        ).T
        # The coefficients of a channel with multipath hold the energy of all its subcarriers.
        ageing *= TERMS / WIDTH if sounding.frame.wideband else 1
        ageing[1] = np.maximum(ageing[1], 0) / np.sum(self.plan.groups >= 0)
        channels = np.stack([one.channels(left) for one, left in pairs], axis=1)
        error = float(np.mean([one.error for one in tracked]))
        observed = Observed(channels, error, now.observed.noise)
        return Smoothed(observed, self.plan.patterns, after, ageing)

    def _with_sounding(
        self,
        history: ChannelHistory,
        observed: Observed,
        sounded_rows: IntArray,
        devices: Sequence[int],
        context: RoundContext,
    ) -> ChannelHistory | None:
        """Return the history after a sounding; None if a device needs every configuration."""
        count, firsts = len(self.plan.patterns), np.unique(sounded_rows, return_index=True)[1]
        firsts.sort()
        rows, tracked, moved = sounded_rows[firsts], dict(history.slow), []
        for device, seen in zip(devices, observed.channels[firsts].swapaxes(0, 1), strict=True):
            earlier = tracked.get(device)
            now = earlier and quasi_static.revisit(earlier, seen, rows, observed.variance)
            if now is None and len(rows) < count:
                return None
            if now is None:
                fresh = quasi_static.begin(seen, rows, observed.variance)
                now = replace(fresh, moved=earlier is not None)
                if now.moved:
                    moved.append(device)
            tracked[device] = now
        if moved:
            which = f"device{'s' * (len(moved) > 1)} {', '.join(map(str, moved))}"
            context.log.note(Code.MOVED(devices=which))
        visited = np.zeros(count, int) if history.visited is None else history.visited.copy()
        visited[rows] = context.index
        return replace(history, slow=tracked, visited=visited)
