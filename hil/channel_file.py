"""A user's own H_d, H_r and G, for whole runs.

Each has the shape that it has in a problem file, with an optional first axis of rounds. A link that
has delays, its own or the shared `delays_s`, also has a last axis of taps.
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
_DELAYS = {"H_d": "delays_d_s", "H_r": "delays_r_s", "G": "delays_g_s"}
_ABSENT = -1  # The delay of a path that does not exist, as Sionna RT pads them.


@lru_cache(maxsize=1)
def _load(path: Path, _stamp: tuple[int, int]) -> tuple[dict[str, NDArray[Any]], bool]:
    arrays, matlab = read_arrays(path, (*_AXES, *_DELAYS.values(), "delays_s"))
    for name, values in arrays.items():
        if not np.isfinite(values).all():
            raise ArrayFileError(f"has NaN or infinity in {name}")
        if np.abs(values).max(initial=0) > _LARGEST_GAIN:
            raise ArrayFileError(f"has a value past the limit of {_LARGEST_GAIN:g} in {name}")
    return arrays, matlab


def _checked_delays(key: str, values: NDArray[Any], devices: tuple[int, ...]) -> RealArray:
    """Return one link's delays in the shape (rounds, *devices, taps)."""
    if values.imag.any() or ((values.real < 0) & (values.real != _ABSENT)).any():
        raise ArrayFileError(f"has a {key} that is negative or complex. -1 marks an absent path")
    shape, delays = values.shape, values.real.astype(float)
    by_device = bool(devices) and values.ndim in (2, 3) and shape[-2:-1] == devices
    is_list = values.size == max(shape, default=1)
    if by_device and not (key == "delays_s" and is_list):
        delays = delays.reshape(-1 if values.size else 0, *shape[-2:])
    elif is_list:
        delays = np.broadcast_to(delays.ravel(), (1, *devices, values.size))
    elif devices or key == "delays_s" or values.ndim != 2:
        delays = np.zeros(0)
    if not delays.size or delays.shape[-1] > _MOST_TAPS:
        rows = "for each device, after any axis of rounds" if devices else "for each round"
        other = f"or one {rows}" if devices or key != "delays_s" else "or delays_g_s for G"
        raise ArrayFileError(
            f"has a {key} of shape {shape}; expected a list of 1 to {_MOST_TAPS} delays, {other}"
        )
    return np.asarray(delays)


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
    hint = (
        ""
        if any(key.startswith("delays") for key in axes)
        else " A last axis of taps needs an array delays_s"
    )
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
        sizes = {f"scene.{key}": value for key, value in scene} | {"ris.elements": elements}
        self._links, self._delays_s = {}, {}
        for name, keys in _AXES.items():
            axes, devices = {key: sizes[key] for key in keys}, (scene.devices,) * (name != "G")
            key = _DELAYS[name] if _DELAYS[name] in arrays else "delays_s"
            given = arrays.get(key, np.zeros(1)) if name in names else np.zeros(1)
            self._delays_s[name] = delays = _checked_delays(key, given, devices)
            taps = {key: delays.shape[-1]} if key in arrays else {}
            if name in names:
                link = _by_round(name, arrays[name], axes | taps, matlab)
                self._links[name] = link if taps else link[..., None]
            else:
                self._links[name] = np.zeros((1, *axes.values(), 1))
        timed = self._links | {_DELAYS[name]: one for name, one in self._delays_s.items()}
        rounds = {name: len(one) for name, one in timed.items() if len(one) > 1}
        if len(set(rounds.values())) > 1:
            counts = " and ".join(f"{count} in {name}" for name, count in rounds.items())
            raise ArrayFileError(f"has different numbers of rounds: {counts}")
        for name, link in self._links.items():
            if (link.any(axis=(-3, -2)) & (self._delays_s[name] == _ABSENT)).any():
                raise ArrayFileError(f"has a gain in {name} for a path whose delay is -1 (absent)")
        H_d, H_r, G = (link.any() for link in self._links.values())
        if not (H_d or (H_r and G)):
            raise ArrayFileError("has only zeros on every way to the base station")
        self._rounds = max(rounds.values(), default=1)

    def _taps(self, name: str, round_index: int) -> tuple[ComplexArray, RealArray, RealArray]:
        """Return a link with taps before its last two axes, their delays and its mean power."""
        link = self._links[name][(round_index - 1) % len(self._links[name])].astype(np.complex128)
        used = link.any(axis=tuple(range(link.ndim - 1)))
        all_delays_s = self._delays_s[name][(round_index - 1) % len(self._delays_s[name])]
        present = all_delays_s != _ABSENT
        earliest = all_delays_s[present].min() if present.any() else 0.0
        all_delays_s = np.where(present, all_delays_s, earliest)
        used[all_delays_s.argmin() % len(used)] |= not used.any()
        entries = max(link.shape[-3] * link.shape[-2], 1)
        power = (np.abs(link.sum(axis=-1)) ** 2).sum(axis=(-2, -1)) / entries
        delays_s = all_delays_s[..., used]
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
