"""`open_uplink`: the weighted mean of any vectors over the air, with no learning."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...dsp.arrays import RealArray
from ..config import Config, load_config
from ..config.keys import FIELDS
from ..config.learning import Learning
from ..config.poisoning import AttackSettings, ScreeningSettings
from ..config.roles import idle_settings, is_changed, sentences
from ..config.uplink import AuditSettings
from ..device.update import Learner
from ..errors import InputError, RunError
from ..learning.state import ModelState, Scores
from ..messages.findings import RoundLog
from ..messages.records import ServerState
from ..messages.results import RoundResult
from ..messages.wording import named
from ..schemes.choice import scheme_of
from ..screening.reputation import Reputation
from ..station.round import begin_round, run_round
from .assembly import Assembly, FrontEndFactory, assemble, check_front_end, check_size
from .notices import idle_under_scheme
from .scoring import score, truth_of

_UNUSED = ("attack.", "audit.", "learning.", "record.", "screening.", "payload.content")
_FINEST_BITS = 14
_WIDEST = 1e30  # What single precision holds, with room for sums.
_WHOLE_WEIGHT = 2**40  # Weights travel as whole numbers of examples.
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Mean:
    """One mean over the air.

    Attributes:
        value: The base station's estimate, shaped like one device's vector.
        included: The devices that are in it. Their weights were scaled to sum to 1.
        result: The round's figures, such as `step_nmse`, `air_time_s` and `warnings`.
    """

    value: NDArray[Any]
    included: tuple[int, ...]
    result: RoundResult


class _Given:
    """Stands in for training: each device's update is the vector that it was given."""

    sizes: tuple[int, ...] = ()
    vectors: RealArray = np.zeros((0, 0))

    def train(self, state: ModelState, device: int, *_details: Any, **_named: Any) -> ModelState:
        return ModelState(self.vectors[device].astype(np.float32), state.buffers)


def _plain(name: str, given: Any) -> Any:
    """Return nested lists, arrays and tensors of any precision in a form that NumPy takes."""
    if isinstance(given, list | tuple):
        return given if all(type(x) is float for x in given) else [_plain(name, x) for x in given]
    if np.ma.is_masked(given) or hasattr(given, "get_mask"):
        raise InputError(
            f"{name} has masked entries, but the air adds every entry of every device. Fill them."
        )
    if not hasattr(given, "detach"):
        return given
    tensor = given.detach().cpu().to_dense().resolve_conj().resolve_neg()
    return (tensor.cdouble() if tensor.is_complex() else tensor.double()).numpy()


def _numbers(name: str, given: Any, kinds: str) -> NDArray[Any]:
    """Return real or complex numbers in double precision."""
    try:
        array = np.asarray(_plain(name, given))
    except InputError:
        raise
    except (TypeError, ValueError, RuntimeError):
        array = np.array(None)
    if array.dtype.kind not in kinds:
        raise InputError(f"{name} must be numbers, of one shape for all devices.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity.")
    with np.errstate(over="ignore"):
        array = np.asarray(array, complex if array.dtype.kind == "c" else float, order="C")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds values that are too large for double precision.")
    return array


def _shares(weights: ArrayLike | None, count: int) -> RealArray:
    """Return the weights, scaled so that the largest is `_WHOLE_WEIGHT`."""
    shares = np.ones(count) if weights is None else _numbers("weights", weights, "biuf")
    if shares.shape != (count,) or shares.min() < 0 or not shares.any():
        raise InputError(f"weights must be {count} numbers that are not negative, and not all 0.")
    return np.asarray(shares / shares.max() * _WHOLE_WEIGHT)


class OpenUplink:
    """The radios and the RIS, ready for any number of means. Use it from one thread."""

    def __init__(self, parts: Assembly, given: _Given, own_unit: bool) -> None:
        self._parts, self._given, self._own_unit = parts, given, own_unit
        reputations = (Reputation(),) * parts.config.scene.devices
        self._carried = ServerState(ModelState(np.zeros(0, "f4"), np.zeros(0)), reputations)
        self._index = 0
        self._open = True

    def mean(self, vectors: ArrayLike, weights: ArrayLike | None = None) -> Mean:
        """Sound the channel, design, and add the devices' vectors in the air.

        Args:
            vectors: Real or complex, shape (K, n); or (K, ...) for any other shape of a vector.
            weights: One for each device; equal if unset. A device whose weight is 0 stays silent.

        Raises:
            InputError: The vectors or the weights do not fit the scene.
            RunError: No mean was received. The next call tries afresh.
        """
        config, station, devices, _ = self._parts
        array, count = _numbers("vectors", vectors, "biufc"), config.scene.devices
        if not self._open:
            raise InputError("The uplink is closed. Call mean inside its `with` block.")
        if array.shape[:1] != (count,) or not array.size:
            raise InputError(
                f"vectors has the shape {array.shape}, but needs a row for each of "
                f"scene.devices = {count}."
            )
        shares = _shares(weights, count)
        self._given.sizes = sizes = tuple(np.ceil(shares).astype(int).tolist())
        # Each vector makes up for the rounding of its weight, and is 0 if that is.
        rows = array.reshape(count, -1).view(float) * (shares / np.maximum(sizes, 1))[:, None]
        exponent = self._exponent(float(np.abs(rows).max()))
        self._given.vectors, size = np.ldexp(rows, -exponent), rows.shape[1]
        check_size(config, station.ris, size)
        for learner in (device.learner for device in devices if device.learner):
            learner.drop_unsent()
            if size != len(self._carried.model.weights):
                learner.memories = {}
        self._index += 1
        before = replace(self._carried, model=ModelState(np.zeros(size, "f4"), np.zeros(0)))
        log, sending = RoundLog(), [k for k in range(count) if sizes[k]]
        context = begin_round(station.parts, before, self._index, sending, log)
        outcome = run_round(station.parts, context)
        self._carried, warnings = outcome.after, log.warnings
        result = score(outcome, before.model, truth_of(devices, outcome), Scores())
        if result.status != "done":
            raise RunError(" ".join(["No mean was received.", *warnings[-1:]]))
        included = tuple(k for k, one in enumerate(result.devices) if one.included)
        if missing := [
            k for k in context.selected or range(count) if sizes[k] and k not in included
        ]:
            _log.warning(
                "Mean %d is without %s. %s", self._index, named(missing), " ".join(warnings)
            )
        value = np.ldexp(outcome.after.model.weights.astype(float), exponent)
        value *= sum(sizes[k] for k in included) / shares[list(included)].sum()
        changes = {**log.reported, "air_time_s": station.sync.air.air_s}
        shaped = value.view(array.dtype).reshape(array.shape[1:])
        return Mean(shaped, included, result.model_copy(update=changes))

    def _exponent(self, largest: float) -> int:
        """Return the power of two that brings any magnitude into single precision exactly."""
        if not self._own_unit:
            return int(np.frexp(largest)[1])
        if largest and not 1 / _WIDEST <= largest <= _WIDEST:
            raise InputError(
                f"The vectors reach {largest:.3g}. With payload.sign_step or a scheme of your own "
                f"they keep their unit, so that must be from {1 / _WIDEST:g} to {_WIDEST:g}."
            )
        return 0


def _without_learning(config: Config) -> Config:
    """Any vectors may differ in any way, so nobody is screened. Nor need they be coarse."""
    payload: dict[str, Any] = {"content": "update"}
    if "bits" not in config.payload.model_fields_set:
        payload["bits"] = _FINEST_BITS
    changes = {
        "attack": AttackSettings(),
        "learning": Learning(),
        "audit": AuditSettings(every=0, on_suspicion=False),
        "screening": ScreeningSettings(rule="none"),
        "design": config.design.model_copy(update={"sic": False}),
        "payload": config.payload.model_copy(update=payload),
    }
    return config.model_copy(update=changes)


@contextmanager
def open_uplink(
    config: Config | str | os.PathLike[str] = "demo", *, front_end: FrontEndFactory | None = None
) -> Iterator[OpenUplink]:
    """Open the radios and the RIS, and yield an uplink whose `mean` adds vectors in the air.

    Args:
        config: Settings, a preset's name or a TOML file.
        front_end: As for `run`.
    """
    settings = config if isinstance(config, Config) else load_config(config)
    if settings.network.endpoint is not None:
        raise InputError("open_uplink holds every device's vector itself. Unset network.endpoint.")
    check_front_end(settings, front_end)
    unused = [key for key in FIELDS if key.startswith(_UNUSED) and is_changed(settings, key)]
    causes = idle_settings(settings) | idle_under_scheme(settings, scheme_of(settings))
    causes |= dict.fromkeys(unused, "nothing is learnt or screened")
    for warning in sentences(causes):
        _log.warning(warning)
    played, given = _without_learning(settings), _Given()
    learners = [Learner(number, given, played) for number in range(played.scene.devices)]
    payload = played.payload  # These see the values, which must then stay in the user's unit.
    own_unit = payload.sign_step is not None or ":" in payload.scheme
    with assemble(played, learners, front_end) as parts:
        uplink = OpenUplink(parts, given, own_unit)
        try:
            yield uplink
        finally:
            uplink._open = False
