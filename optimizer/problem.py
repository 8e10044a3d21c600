"""The design problem, its answer, and the two ways in which a solve can fail."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .arrays import Complex, Indices, Real

LIMITS = {"devices": 256, "receive antennas": 256, "transmit antennas": 16, "elements": 4096}
# Beyond this ratio of received power to noise, either way, double precision loses the noise.
_MAX_SNR = 1e30


class ProblemError(ValueError):
    """A problem, a problem file or an option of the solver cannot be used."""

    exit_status = 2


class Infeasible(RuntimeError):  # noqa: N818
    """No design was found that meets the SIC constraints. One may still exist.

    Attributes:
        min_sinr: The highest minimum SINR (linear) that was reached with the power gaps held.
        device: The device that limits it, counted from 0.
        sinr_min: The SINR that was asked for.
        timed_out: Whether the time budget cut the search short.
    """

    exit_status = 3

    def __init__(
        self, min_sinr: float, device: int, sinr_min: float, timed_out: bool = False
    ) -> None:
        super().__init__(min_sinr, device, sinr_min, timed_out)
        self.min_sinr, self.device = min_sinr, device
        self.sinr_min, self.timed_out = sinr_min, timed_out

    def __str__(self) -> str:
        more_time = "Allow more time, lower" if self.timed_out else "Lower"
        return (
            f"no feasible design found: every device needs an SINR of {_ratio(self.sinr_min)}, "
            f"but the highest minimum reached with the power gaps held is {_ratio(self.min_sinr)}, "
            f"limited by device {self.device}. "
            f"{more_time} sinr_min, leave that device out, or design without SIC."
        )

    @property
    def details(self) -> dict[str, Any]:
        """The same facts, for a JSON report."""
        return {
            "feasible": False,
            "min_sinr": self.min_sinr,
            "device": self.device,
            "sinr_min": self.sinr_min,
            "timed_out": self.timed_out,
        }


def _ratio(value: float) -> str:
    return f"{value:.4g} ({10 * math.log10(value):.1f} dB)" if value > 0 else "0"


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """Estimated channels and limits, in linear units. Device k's channel is H_d + G^H Theta H_r.

    The arrays are checked, copied and made read-only.

    Attributes:
        H_d: Devices to base station, shape (K, N_r, N_t).
        H_r: Devices to RIS, shape (K, M, N_t). M may be 0.
        G: RIS to base station, shape (M, N_r).
        var_d: Error variance of each entry of H_d, shape (K,), or one number for all.
        var_r: The same for H_r.
        var_g: Error variance of each entry of G.
        noise: Noise power at each receive antenna.
        p_max: Each device's highest transmit power.
        sinr_min: The SINR that SIC needs for every device, as a ratio.
        p_gap: The power by which each device must exceed the sum of those decoded later.
    """

    H_d: Complex
    H_r: Complex
    G: Complex
    var_d: Real
    var_r: Real
    var_g: float
    noise: float
    p_max: float
    sinr_min: float
    p_gap: float

    def __post_init__(self) -> None:
        H_d, H_r, G = (numbers(name, getattr(self, name), complex) for name in ("H_d", "H_r", "G"))
        check_shapes(H_d.shape, H_r.shape, G.shape)
        fields: dict[str, Any] = {"H_d": H_d, "H_r": H_r, "G": G}
        for name in ("var_d", "var_r"):
            fields[name] = _variances(name, getattr(self, name), len(H_d))
        for name in ("var_g", "noise", "p_max", "sinr_min", "p_gap"):
            fields[name] = _scalar(name, getattr(self, name), name in ("noise", "p_max"))
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)
        self._check_range()

    def _check_range(self) -> None:
        with np.errstate(all="ignore"):
            direct = np.abs(self.H_d).max() ** 2 + self.var_d.max()
            to_ris = np.abs(self.H_r).max(initial=0) ** 2 + self.var_r.max()
            from_ris = np.abs(self.G).max(initial=0) ** 2 + self.var_g
            snr = (direct + len(self.G) * to_ris * from_ris) * self.p_max / self.noise
        if not snr <= _MAX_SNR:
            raise ProblemError(
                "the channels, at p_max, are more than 300 dB above the noise. "
                "Give H_d, H_r, G, the variances and noise in the same linear units."
            )


class Subcarrier(Problem):
    """The problem of one subcarrier of a channel with multipath.

    No one f serves all subcarriers, so `solve` holds no SIC constraints for it. The RIS has one
    setting for all of them, which "fast" chooses for the whole `band`.
    """

    __slots__ = ("_band",)  # Kept out of `vars`, and out of a copy with other values.
    _band: tuple[Problem, ...]

    @classmethod
    def of(cls, problem: Problem, band: Sequence[Problem] = ()) -> "Subcarrier":
        made = cls(**vars(problem))
        made._band = tuple(band)
        return made

    @property
    def band(self) -> tuple[Problem, ...]:
        """The problems of some subcarriers across the band, if the RIS is still to be set."""
        return getattr(self, "_band", ())


@dataclass(frozen=True, kw_only=True, eq=False)
class Design:
    """Beamformers and an RIS configuration, in the problem's units.

    Attributes:
        a: Transmit beamformers, shape (K, N_t).
        b: The combiner for aggregation, shape (N_r,): the sum is estimated as b^H y.
        f: The combiner for SIC, shape (N_r,).
        phases: The angle of each element's reflection, 0 to 2 pi, shape (M,).
        order: The devices, first decoded first.
        reflection: The complex values that the beamformers were solved for, shape (M,).
        codes: Each element's index into the table of states; None for continuous phases.
        mse: The aggregate's mean square error (Lemma 2).
        sinr: Each device's SINR under SIC, as a ratio, by device number.
        history: The MSE at each iteration.
        feasible: Whether every SIC constraint holds. It can be False only with `sic=False`.
    """

    a: Complex
    b: Complex
    f: Complex
    phases: Real
    order: Indices
    reflection: Complex
    codes: Indices | None
    mse: float
    sinr: Real
    history: Real
    feasible: bool


def numbers(name: str, value: ArrayLike, kind: type) -> NDArray[Any]:
    """Return a copy of `value` as finite numbers of `kind`, which is float or complex."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ProblemError(f"{name} is not a rectangular array of numbers.") from error
    if array.dtype.kind not in "iufc":
        raise ProblemError(f"{name} must hold numbers, but its type is {array.dtype}.")
    finite = np.isfinite(array)
    if not finite.all():
        where = f", first at index {np.argwhere(~finite)[0].tolist()}" if array.ndim else ""
        raise ProblemError(f"{name} holds NaN or infinity{where}.")
    if kind is float and array.dtype.kind == "c":
        if array.imag.any():
            raise ProblemError(f"{name} must be real, but it has an imaginary part.")
        array = array.real
    return np.array(array, dtype=kind, order="C")


def check_shapes(H_d: tuple[int, ...], H_r: tuple[int, ...], G: tuple[int, ...]) -> None:
    """Refuse channel shapes that disagree, or that are past the limits."""
    if len(H_d) != 3 or 0 in H_d:
        raise ProblemError(f"H_d must have shape (K, N_r, N_t), each at least 1, not {H_d}.")
    devices, rx, tx = H_d
    if len(H_r) != 3 or (H_r[0], H_r[2]) != (devices, tx):
        raise ProblemError(
            f"H_r must have shape (K, M, N_t) = ({devices}, M, {tx}) to match H_d, not {H_r}."
        )
    if G != (H_r[1], rx):  # noqa: SIM300
        raise ProblemError(
            f"G must have shape (M, N_r) = ({H_r[1]}, {rx}) to match H_r and H_d, not {G}."
        )
    for (what, limit), size in zip(LIMITS.items(), (*H_d, G[0]), strict=True):
        if size > limit:
            raise ProblemError(f"the problem has {size} {what}; the limit is {limit}.")


def _variances(name: str, value: ArrayLike, devices: int) -> Real:
    array = numbers(name, value, float)
    if array.shape not in ((), (devices,)):
        raise ProblemError(
            f"{name} must have one value for each of the {devices} devices, "
            f"not shape {array.shape}."
        )
    if (array < 0).any():
        raise ProblemError(f"{name} is a variance and cannot be negative, but has {array.min():g}.")
    return np.full(devices, array)


def _scalar(name: str, value: ArrayLike, positive: bool) -> float:
    array = numbers(name, value, float)
    if array.size != 1:
        raise ProblemError(f"{name} must be one number, not shape {array.shape}.")
    number = float(array.item())
    if number < 0 or (positive and number == 0):
        rule = "must be above 0" if positive else "cannot be negative"
        raise ProblemError(f"{name} {rule}, but is {number:g}. Units are linear, not dB.")
    return number
