"""Rebuilding a round's records from its file."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...dsp.arrays import ComplexArray, IntArray
from ...dsp.channel.estimation import Estimate
from ...dsp.waveform.frame import WIDTH, Frame, antenna_streams
from ...dsp.waveform.payload import Codec
from ...firmware_ris import Panel
from ..config.loading import as_recorded, with_stored_defaults
from ..learning.state import ModelState, Scores
from ..messages.commands import sent_count
from ..messages.records import (
    Audit,
    Declarations,
    Forecast,
    FrameCapture,
    Probes,
    SchemeTraits,
    SentDesign,
    ServerState,
    Sounding,
    Truth,
    Uplink,
)
from ..messages.results import RoundResult
from ..messages.stored import OnDisk
from ..schemes.choice import recorded_scheme
from ..screening.reputation import Reputation
from .memories import read_knowledge, read_memories
from .storage import Hdf5, TraceError


class Reader:
    """Rebuilds a round, checking every shape so that the receiver meets no surprise."""

    def __init__(self, file: Hdf5, captures: bool) -> None:
        self._file, self._captures = file, captures
        self.config = as_recorded(with_stored_defaults(file.json("config")))
        self.panel = Panel.from_dict(file.json("panel"))
        traits = file.json("about").get("scheme")
        self.scheme = recorded_scheme(self.config, traits and SchemeTraits(**traits))
        self._scene, self._parts = self.config.scene, int(file.attributes.get("parts", 1))

    def model(self, group: str, like: ModelState | None = None) -> ModelState:
        # A model that an attack has blown up may hold NaN, and is still what was recorded.
        weights, buffers = (self._file.read(f"{group}/{part}") for part in ("weights", "buffers"))
        if weights.ndim != 1 or not weights.size or (like and weights.shape != like.weights.shape):
            raise TraceError(f"/{group}/weights has the wrong shape, {weights.shape}")
        return ModelState(weights, buffers)

    def carryover(self, when: str, like: ModelState | None = None) -> ServerState:
        reputations = tuple(Reputation(**one) for one in self._file.json("standings")[when])
        if len(reputations) != self._scene.devices:
            raise TraceError("/standings does not have one entry for each device")
        memories = read_memories(self._file, f"memories/{when}")
        return ServerState(
            self.model(f"model/{when}", like),
            reputations,
            memories,
            read_knowledge(self._file, f"known/{when}"),
        )

    def codec(self, model: ModelState, index: int) -> Codec:
        size, support = len(model.weights), None
        if (count := sent_count(self.config.payload, size)) < size or self._file.has(
            "messages/support"
        ):
            support = self._file.array("messages/support", int, count)
            if (np.diff(support, prepend=-1, append=size) <= 0).any():
                raise TraceError(f"/messages/support should rise from 0 to at most {size - 1}")
        symbols = int(self._file.json("result")["payload_symbols"])
        if not 1 <= self._parts <= max(count, symbols):
            raise TraceError(f"its payload cannot have {self._parts} parts")
        return self.scheme.codec(size, index, support, symbols, self._parts)

    def constellations(self) -> dict[int, ComplexArray]:
        found, array = {}, self._file.array
        for name in self._file.datasets:
            if name.startswith("constellations/device-"):
                rows = array(name, complex, 2, None)
                sent = self._optional(name.replace("device-", "sent-"), complex, rows.shape[1])
                found[int(name.rpartition("-")[2])] = (
                    rows if sent is None else np.vstack([rows, sent])
                )
        return found

    def _iq(self, group: str, *leading: int) -> ComplexArray:
        rx = self._scene.rx_antennas
        if not self._captures:
            return np.zeros((*leading, rx, 0), np.complex64)
        iq = self._file.array(f"{group}/iq", complex, *leading, rx, None)
        return iq.astype(np.complex64, copy=False)

    def _optional(self, name: str, kind: type, *shape: int | None) -> Any:
        return self._file.array(name, kind, *shape) if self._file.has(name) else None

    def _numbers(self, name: str, limit: int, count: int | None = None) -> IntArray:
        numbers = self._file.array(name, int, count)
        if not numbers.size or len(set(numbers.tolist()) & set(range(limit))) < len(numbers):
            raise TraceError(f"/{name} should hold different numbers from 0 to {limit - 1}")
        return numbers

    def _frame(self, values: dict[str, Any], by_antenna: bool, senders: IntArray) -> Frame:
        sizes: dict[str, Any] = {name: int(n) for name, n in values.items() if name != "members"}
        members = tuple(map(int, values.get("members", ())))
        sizes |= {"wideband": bool(values.get("wideband")), "members": members}
        frame = Frame(**sizes)
        antennas = self._scene.tx_antennas if by_antenna or frame.wideband else 1
        streams = members or range(self._scene.devices * antennas)
        least = Frame.of_pilots(len(streams), 1, frame.wideband)
        sound = frame.streams == least.streams and frame.pilot_symbols >= least.pilot_symbols
        sound &= {*antenna_streams(senders.tolist(), antennas)} <= {*streams}
        if not (sound and frame.block_symbols >= 0 and frame.sections >= 1):
            raise TraceError(f"/plan holds an impossible frame, {values}")
        return frame

    @property
    def _senders(self) -> IntArray:
        return self._numbers("messages/devices", self._scene.devices)

    def _capture(self, group: str, plan: dict[str, int], least: int, part: int = 0) -> FrameCapture:
        senders = self._numbers(f"{group}/senders", self._scene.devices)
        frame = self._frame(plan, False, senders)
        if frame.capacity < least:
            raise TraceError(f"/plan gives /{group} too short a frame")
        pieces = self._optional(f"{group}/pieces", int, None, 2)
        if pieces is not None and not (len(pieces) and (np.diff(pieces) > 0).all()):
            raise TraceError(f"/{group}/pieces should hold the start and the end of each piece")
        iq: ComplexArray | OnDisk
        if self._parts > 1 and self._captures:
            iq = self._file.stored(f"{group}/iq", self._scene.rx_antennas)
        else:
            iq = self._iq(group)
        erased, resent = self._data_symbols(f"{group}/erased", frame), list[FrameCapture]()
        while erased is not None and self._file.has(at := f"{group}/resent-{len(resent) + 1:03d}"):
            rows = self._data_symbols(f"{at}/rows", frame)
            if rows is None:
                raise TraceError(f"/{at}/rows is missing")
            again = self._capture(at, self._file.json(f"{at}/plan"), WIDTH * len(rows), part)
            resent.append(replace(again, rows=rows))
        rx = self._scene.rx_antennas
        noise = self._optional(f"{group}/noise", complex, WIDTH, rx, rx)
        return FrameCapture(frame, iq, senders, pieces, part, erased, tuple(resent), noise=noise)

    def _data_symbols(self, name: str, frame: Frame) -> IntArray | None:
        numbers, count = self._optional(name, int, None), frame.capacity // WIDTH
        if numbers is not None and not (
            numbers.size and 0 <= numbers.min() <= numbers.max() < count
        ):
            raise TraceError(f"/{name} should hold numbers from 0 to {count - 1}")
        return None if numbers is None else np.asarray(numbers)

    def _sounding(self, plan: dict[str, int]) -> Sounding:
        array, elements = self._file.array, self.panel.elements
        times = array("sounding/times", int, None)
        return Sounding(
            frame=self._frame(plan, True, self._senders),
            iq=self._iq("sounding", len(times)),
            times=times,
            reflections=array("sounding/reflections", complex, len(times), elements),
            groups=array("sounding/groups", int, elements),
            reference=array("sounding/reference", bool, len(times)),
            rows=self._optional("sounding/rows", int, len(times)),
            each_seen=self._file.json("uplink").get("each_seen"),
        )

    def _probes(
        self, at: str, plan: dict[str, int], numbers: dict[str, Any], senders: IntArray
    ) -> tuple[Probes, Forecast]:
        array, K, start = self._file.array, len(senders), numbers["start"]
        frame = self._frame(plan, True, senders)
        times = array(f"{at}probes/times", int, None)
        iq, middle = self._iq(f"{at}probes", len(times)), float(numbers["payload_at"])
        shape = WIDTH if frame.wideband else 1, K, self._scene.rx_antennas, self._scene.tx_antennas
        H, variance = (
            array(f"{at}forecast/H", complex, *shape),
            array(f"{at}forecast/variance", float, K),
        )
        start, offset = None if start is None else int(start), bool(numbers.get("offset"))
        frequency, walk = (
            self._optional(f"{at}forecast/{x}", float, K) for x in ("frequency", "walk")
        )
        noise, jitter = float(numbers["noise"]), float(numbers.get("jitter", 0))
        ahead = Forecast(H, variance, noise, frequency, walk, jitter)
        return Probes(frame, iq, times, middle, start, offset), ahead

    def _declared(self, group: str, unit: float, model: ModelState) -> Declarations:
        array, devices = self._file.array, self._numbers(f"{group}/devices", self._scene.devices)
        K = len(devices)
        return Declarations(
            devices=devices,
            sizes=array(f"{group}/sizes", int, K),
            scales=array(f"{group}/scales", float, K),
            buffers=array(f"{group}/buffers", float, K, len(model.buffers)),
            amplitudes=array(f"{group}/amplitudes", float, K),
            unit=float(unit),
        )

    def repeat(self, model: ModelState, first: Uplink, codec: Codec) -> Uplink | None:
        if not (plan := self._file.json("plan").get("repeat")):
            return None
        unit = self._file.json("uplink")["repeat_unit"]
        declared, parts = self._declared("repeat/messages", unit, model), []
        if not np.isin(declared.devices, first.declared.devices).all():
            raise TraceError("/repeat has a device that did not send the payload")
        for part in range(codec.parts):
            group = f"repeat/part-{part + 1:03d}" if part else "repeat"
            frame = self._file.json(f"{group}/plan") if part else plan
            payload = self._capture(group, frame, codec.part_symbols(part), part)
            again = first.parts[-1].repeated(declared, payload)
            if self._file.has(f"{group}/aim"):
                again = self._aimed(f"{group}/aim/", declared, again.estimate, payload)
            parts.append(again)
        return replace(parts[0], later=tuple(parts[1:]))

    def _aimed(
        self, at: str, declared: Declarations, estimate: Estimate | None, payload: FrameCapture
    ) -> Uplink:
        """Return one part of a payload, with the design and the probes whose names begin `at`."""
        array, K, M = self._file.array, len(declared.devices), self.panel.elements
        plan, numbers = self._file.json(f"{at}plan"), self._file.json(f"{at}uplink")
        rx, tx = self._scene.rx_antennas, self._scene.tx_antennas
        band = [WIDTH] * payload.frame.wideband
        design = SentDesign(
            a=array(f"{at}design/a", complex, K, *band, tx),
            b=array(f"{at}design/b", complex, *band, rx),
            f=array(f"{at}design/f", complex, rx),
            phases=array(f"{at}design/phases", float, M),
            order=self._numbers(f"{at}design/order", K, K),
            feasible=None if band or numbers["feasible"] is None else bool(numbers["feasible"]),
            reflection=array(f"{at}design/reflection", complex, M),
            sequence=int(numbers["ris_sequence"]),
        )
        probes, ahead = None, None
        if plan.get("probes"):
            probes, ahead = self._probes(at, plan["probes"], numbers["probes"], declared.devices)
        return Uplink(declared, None, estimate, design, payload, probes, ahead)

    def _estimate(self, K: int, numbers: dict[str, Any]) -> Estimate:
        array, M = self._file.array, self.panel.elements
        rx, tx = self._scene.rx_antennas, self._scene.tx_antennas
        return Estimate(
            H_d=array("estimate/H_d", complex, K, rx, tx),
            H_r=array("estimate/H_r", complex, K, M, tx),
            G=array("estimate/G", complex, M, rx),
            var_d=array("estimate/var_d", float, K),
            var_r=array("estimate/var_r", float, K),
            var_g=float(numbers["var_g"]),
            noise=float(numbers["noise"]),
        )

    def uplink(self, model: ModelState, codec: Codec) -> Uplink:
        plan, numbers, traits = (
            self._file.json("plan"),
            self._file.json("uplink"),
            self.scheme.traits,
        )
        declared, parts = self._declared("messages", numbers["unit"], model), []
        estimate = self._estimate(len(declared.devices), numbers) if traits.coherent else None
        # Devices that send one at a time leave one payload, without a symbol.
        lengths = [0] if traits.orthogonal else map(codec.part_symbols, range(codec.parts))
        for part, least in enumerate(lengths):
            at = f"part-{part + 1:03d}/" if part else ""
            frame = self._file.json(f"{at}plan")["payload"]
            payload = self._capture(f"{at}payload", frame, least, part)
            parts.append(self._aimed(at, declared, estimate, payload))
        first, *later = parts
        sounding = self._sounding(plan["sounding"]) if plan["sounding"] else None
        names = (name for name in self._file.datasets if name.startswith("estimate/by_tone/"))
        by_tone = {name.rpartition("/")[2]: self._file.read(name) for name in names}
        return replace(first, sounding=sounding, by_tone=by_tone, later=tuple(later))

    def audit(self, senders: int, codec: Codec) -> Audit | None:
        reason = self._file.json("uplink")["audit_reason"]
        if reason is None:
            return None
        frames = self._file.json("plan")["audit"]
        parts = self._file.json("uplink").get("audit_parts", [0] * len(frames))
        if not {*parts} <= {*range(codec.parts)}:
            raise TraceError("/uplink gives an audit burst a part that the payload lacks")
        bursts = tuple(
            self._capture(f"audit/burst-{n:03d}", frame, 1, part)
            for n, (frame, part) in enumerate(zip(frames, parts, strict=True), 1)
        )
        bits = self._file.array("audit/bits_per_symbol", int, senders)
        if not np.isin(bits, (2, 4, 6, 8)).all():
            raise TraceError("/audit/bits_per_symbol should hold 2, 4, 6 or 8")
        kinds = {"groups": int, "suspects": bool, "unanswered": bool}
        groups, suspects, unanswered = (
            self._file.array(f"audit/{name}", kind, senders)
            if self._file.has(f"audit/{name}")
            else np.zeros(senders, kind)
            for name, kind in kinds.items()
        )
        of = dict(zip(self._senders.tolist(), groups.tolist(), strict=True))
        heard = ({of.get(k, -1) for k in one.senders.tolist()} for one in bursts)
        if groups.max() >= senders or any(len(own) > 1 or min(own) < 0 for own in heard):
            raise TraceError("/audit/groups does not fit the bursts' senders")
        return Audit(str(reason), bits, bursts, groups, suspects, unanswered)

    def truth(self, model: ModelState, senders: int, codec: Codec | None) -> Truth:
        file = self._file
        count, levels = (codec.symbol_count, codec.level_count) if codec else (0, 0)
        sent = self._captures and file.has("truth/symbols") and file.has("truth/levels")
        ideal = self.model("truth/ideal_model", model) if file.has("truth/ideal_model") else None
        links = [name for name in file.datasets if name.startswith("truth/channel/")]
        scores = file.json("truth/scores")
        return Truth(
            ideal_model=ideal,
            ideal_scores=Scores(scores["ideal_accuracy"], scores.get("ideal_metric")),
            symbols=file.array("truth/symbols", complex, senders, count) if sent else None,
            levels=file.array("truth/levels", int, senders, levels) if sent else None,
            updates=self._optional("truth/updates", float, senders, len(model.weights))
            if self._captures
            else None,
            memories=read_memories(file, "truth/memories"),
            channel={name.rpartition("/")[2]: file.read(name) for name in links},
            ideal_memories=read_memories(file, "truth/ideal_memories"),
        )

    def result(self) -> RoundResult:
        values = self._file.json("result")
        if self._file.has("truth/scores"):
            scores = self._file.json("truth/scores")
            for device, exact in zip(values["devices"], scores.pop("exact"), strict=True):
                device["exact"] = exact
            values |= scores
        return RoundResult.model_validate(values)
