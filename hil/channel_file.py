"""A user's own H_d, H_r and G, for whole runs.

Each has the shape that it has in a problem file, with an optional first axis of rounds. If the file
has `delays_s`, each also has a last axis of taps.
"""

import logging
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..dsp.arrays import ComplexArray, RealArray
from .arrayfiles import ArrayFileError, read_arrays
from .links import Taps
from .settings import Scene, SettingsError

_log = logging.getLogger(__name__)
_MOST_TAPS = 128
_LARGEST_GAIN = 1e6  # Captures are single precision, and their powers must not overflow.
_AXES = {
    "H_d": ("scene.devices", "scene.rx_antennas", "scene.tx_antennas"),
    "H_r": ("scene.devices", "ris.elements", "scene.tx_antennas"),
    "G": ("ris.elements", "scene.rx_antennas"),
}


@lru_cache(maxsize=1)
def _load(path: Path, _stamp: tuple[int, int]) -> tuple[dict[str, NDArray[Any]], bool]:
    arrays, matlab = read_arrays(path, (*_AXES, "delays_s"))
    for name, values in arrays.items():
        if not np.isfinite(values).all():
            raise ArrayFileError(f"has NaN or infinity in {name}")
        if np.abs(values).max(initial=0) > _LARGEST_GAIN:
            raise ArrayFileError(f"has a value past the limit of {_LARGEST_GAIN:g} in {name}")
    return arrays, matlab


def _checked_delays(values: NDArray[Any]) -> RealArray:
    if values.size != max(values.shape, default=1) or not 1 <= values.size <= _MOST_TAPS:
        raise ArrayFileError(
            f"has a delays_s of shape {values.shape}; expected a list of 1 to {_MOST_TAPS} delays"
        )
    if values.imag.any() or values.real.min() < 0:
        raise ArrayFileError("has a delays_s that is negative or complex")
    return values.real.ravel().astype(float)


def _by_round(name: str, values: NDArray[Any], axes: dict[str, int], matlab: bool) -> NDArray[Any]:
    """Return `values` with an axis of rounds before `axes`.

    MATLAB drops last axes of length 1, so the number of axes does not tell whether one is of
    rounds. The sizes do: both readings fit only when every size is 1, and then they agree.
    """
    wanted = tuple(axes.values())
    for shape in (wanted, (*values.shape[:1], *wanted)):
        dropped = (1,) * (len(shape) - values.ndim) if matlab else ()
        if values.size and values.shape + dropped == shape:
            return values.reshape(-1, *wanted)
    hint = "" if "delays_s" in axes else " A last axis of taps needs an array delays_s"
    raise ArrayFileError(
        f"has {name} of shape {values.shape}, but ({', '.join(axes)}) is {wanted}, before which "
        f"there may be an axis of rounds.{hint}".rstrip(".")
    )


class ChannelFile:
    """A `LinkSource` whose links stand still within a round. With no panel, it is H_d alone."""

    doppler_hz = 0.0

    def __init__(self, path: Path, scene: Scene, elements: int) -> None:
        self._path = path
        try:
            self._read(path.expanduser(), scene, elements)
        except ArrayFileError as error:
            raise SettingsError(f"scene.channel_file: {path} {error}.") from None
        self._last: tuple[int, Taps] | None = None
        self._wrapped = False

    def _read(self, path: Path, scene: Scene, elements: int) -> None:
        try:
            status = path.stat()
        except OSError as error:
            raise ArrayFileError(f"cannot be read: {error.strerror}") from None
        arrays, matlab = _load(path, (status.st_mtime_ns, status.st_size))
        names = list(_AXES) if elements else ["H_d"]
        if missing := [name for name in names if name not in arrays]:
            raise ArrayFileError(
                f"has no {', '.join(missing)}. It needs H_d, and H_r and G unless ris.elements is 0"
            )
        self._delays_s = _checked_delays(arrays.get("delays_s", np.zeros(1)))
        taps = {"delays_s": len(self._delays_s)} if "delays_s" in arrays else {}
        sizes = {f"scene.{key}": value for key, value in scene} | {"ris.elements": elements}
        self._links = {}
        for name, keys in _AXES.items():
            axes = {key: sizes[key] for key in keys}
            if name in names:
                link = _by_round(name, arrays[name], axes | taps, matlab)
                self._links[name] = link if taps else link[..., None]
            else:
                self._links[name] = np.zeros((1, *axes.values(), len(self._delays_s)))
        rounds = {name: len(link) for name, link in self._links.items() if len(link) > 1}
        if len(set(rounds.values())) > 1:
            counts = " and ".join(f"{count} in {name}" for name, count in rounds.items())
            raise ArrayFileError(f"has different numbers of rounds: {counts}")
        H_d, H_r, G = (link.any() for link in self._links.values())
        if not (H_d or (H_r and G)):
            raise ArrayFileError("has only zeros on every way to the base station")
        self._rounds = max(rounds.values(), default=1)

    def _taps(self, name: str, round_index: int) -> tuple[ComplexArray, RealArray, RealArray]:
        """Return a link with taps before its last two axes, their delays and its mean power."""
        link = self._links[name][(round_index - 1) % len(self._links[name])].astype(np.complex128)
        used = link.any(axis=tuple(range(link.ndim - 1)))
        used[self._delays_s.argmin()] |= not used.any()
        entries = max(link.shape[-3] * link.shape[-2], 1)
        power = (np.abs(link.sum(axis=-1)) ** 2).sum(axis=(-2, -1)) / entries
        delays_s = np.broadcast_to(self._delays_s[used], (*link.shape[:-3], used.sum()))
        return np.ascontiguousarray(np.moveaxis(link[..., used], -1, -3)), delays_s, power

    def at(self, round_index: int, seconds: float) -> Taps:
        """Return that round's links. After the file's last round comes its first again."""
        if self._last is None or self._last[0] != round_index:
            if round_index > self._rounds > 1 and not self._wrapped:
                self._wrapped = True
                _log.warning(
                    "scene.channel_file: %s has %d rounds, so round %d and later ones repeat them.",
                    *(self._path, self._rounds, self._rounds + 1),
                )
            d, r, g = (self._taps(name, round_index) for name in _AXES)
            taps = Taps(d[0], r[0], g[0], d[1], r[1], g[1], d[2], r[2], float(g[2]))
            self._last = round_index, taps
        return self._last[1]
