"""Memoryless power amplifiers, y = A(|x|) exp(j (arg x + P(|x|))), one behind each antenna.

A unit-power burst has a mean |x|^2 of 1, and the small-signal gain is 1.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..dsp.arrays import ComplexArray, RealArray
from .arrayfiles import ArrayFileError, read_arrays
from .impairments import limits_of, phasor
from .settings import Impairments, SettingsError

_BINS, _FEWEST_IN_A_BIN, _FEWEST_BINS = 32, 4, 8
_SMALL_SIGNAL = 0.5  # The amplitude, over the RMS, below which the small-signal gain is fitted.
_MOST_UNEXPLAINED = 0.25  # Of the output's power. A real amplifier's memory leaves far less.


@dataclass(frozen=True)
class RappAmplifier:
    """Rapp's AM/AM curve and Saleh's AM/PM.

    With u = |x|^2 / saturation: A = |x| / (1 + u^p)^(1 / 2p), and P = am_pm 2u / (1 + u).
    """

    saturation_db: float
    smoothness: float
    am_pm_deg: float

    def __call__(self, samples: ComplexArray) -> ComplexArray:
        u = np.abs(samples).astype(float) ** 2 / 10 ** (self.saturation_db / 10)
        gain = (1 + u**self.smoothness) ** (-0.5 / self.smoothness)
        turn = phasor(np.radians(self.am_pm_deg) * 2 * u / (1 + u))
        return np.asarray(samples * turn * gain, np.complex64)


@dataclass(frozen=True)
class MeasuredAmplifier:
    """A and P at some input amplitudes: straight between them, and constant past the last."""

    inputs: RealArray
    outputs: RealArray
    phases_rad: RealArray

    def __call__(self, samples: ComplexArray) -> ComplexArray:
        size = np.maximum(np.abs(samples), 1e-12)
        gain = np.interp(size, self.inputs, self.outputs) / size
        turn = phasor(np.interp(size, self.inputs, self.phases_rad))
        return np.asarray(samples * turn * gain, np.complex64)


Amplifier: TypeAlias = RappAmplifier | MeasuredAmplifier


def _fit(sent: ComplexArray, heard: ComplexArray) -> MeasuredAmplifier:
    """Fit a complex gain in each bin of the input's amplitude. The input has unit power."""
    size = np.abs(sent)
    bins = np.minimum(size / size.max() * _BINS, _BINS - 1).astype(int)
    filled, small = np.bincount(bins) >= _FEWEST_IN_A_BIN, size < _SMALL_SIGNAL
    filled &= np.bincount(bins, size) > 0
    linear = np.vdot(sent[small], heard[small])
    if filled.sum() < _FEWEST_BINS or not linear:
        raise ArrayFileError(
            "has too few samples, or too few amplitudes, to show a curve. "
            "Record a signal whose envelope varies, such as OFDM"
        )
    heard = heard * np.sum(size[small] ** 2) / linear

    def total(values: RealArray) -> RealArray:
        return np.asarray(np.bincount(bins, values)[filled], float)

    product, power = heard * sent.conj(), total(size**2)
    gains, inputs = (total(product.real) + 1j * total(product.imag)) / power, total(size**3) / power
    outputs, phases = np.maximum.accumulate(np.abs(gains) * inputs), np.unwrap(np.angle(gains))
    curve = MeasuredAmplifier(np.r_[0, inputs], np.r_[0, outputs], np.r_[phases[0], phases])
    if np.sum(np.abs(heard - curve(sent)) ** 2) > _MOST_UNEXPLAINED * np.sum(np.abs(heard) ** 2):
        raise ArrayFileError(
            "has an output that no curve of its input explains. Align the two in time and frequency"
        )
    return curve


def _recorded(path: Path, prefix: str | None) -> tuple[ComplexArray, ComplexArray]:
    """Return a file's input and output, each at unit power."""
    names = (f"{prefix}_in", f"{prefix}_out") if prefix else ("input", "output")
    arrays, _ = read_arrays(path, names)
    found = []
    for name in names:
        if name not in arrays:
            raise ArrayFileError(
                f"has no array called {name}. It needs input and output, or NAME_in and NAME_out "
                "with amplifier_name = NAME"
            )
        samples = arrays[name].squeeze().astype(complex)
        if samples.ndim != 1:
            raise ArrayFileError(f"has {name} of shape {arrays[name].shape}, not a row of samples")
        if not (np.isfinite(samples).all() and samples.any()):
            raise ArrayFileError(f"has {name} that is empty, all zero or not finite")
        samples /= np.abs(samples).max()
        found.append(samples / np.sqrt(np.mean(np.abs(samples) ** 2)))
    sent, heard = found
    if len(sent) != len(heard):
        raise ArrayFileError(f"has {len(sent):,} samples of input, but {len(heard):,} of output")
    return sent, heard


def measured_amplifier(path: Path, prefix: str | None) -> MeasuredAmplifier:
    """Return the curve of a recorded amplifier, whose mean input power is a unit-power burst's."""
    try:
        return _fit(*_recorded(path, prefix))
    except ArrayFileError as error:
        raise SettingsError(f"impairments.amplifier_file: {path} {error}.") from None


def amplifiers_of(impairments: Impairments, transmitters: int) -> list[Amplifier | None]:
    """Return each transmitter's amplifier, or None for a linear one.

    A file comes before a Rapp curve, but a device's own curve before the common file.
    """
    measured, found = cache(measured_amplifier), list[Amplifier | None]()
    own_curves = {
        k
        for k, own in enumerate(impairments.devices)
        if own.saturation_db is not None and own.amplifier_file is None
    }
    for k, limits in enumerate(limits_of(impairments, transmitters)[:-1]):
        if limits.amplifier_file and k not in own_curves:
            found.append(measured(limits.amplifier_file, limits.amplifier_name))
        elif limits.saturation_db is not None:
            shape = limits.amplifier_smoothness, limits.am_pm_deg
            found.append(RappAmplifier(limits.saturation_db, *shape))
        else:
            found.append(None)
    return found
