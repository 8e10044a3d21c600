"""The radios' filters: a droop and a turn towards the band's edges, which all links share.

Each stream's pilots show it on a few subcarriers only. Together they show it on all, so it is
fitted once for all streams and antennas, and divided out before a flat channel is estimated.
"""

from functools import lru_cache

import numpy as np
import scipy.special

from ..arrays import ComplexArray, RealArray
from ..waveform.frame import CARRIERS, WIDTH, Frame

_POLYNOMIALS = np.polynomial.legendre.legvander(CARRIERS / CARRIERS.max(), 5)
_OWN = 2  # A stream's own gain and residual delay take the lowest orders.
_ROWS = _SECTIONS = 16  # More would add time and no certainty.
_FALSE_ALARM = 1e-6
_SHARED = 0.6  # With a smaller share of all that is not flat, it is multipath.
_DEEPEST = 0.3


@lru_cache(maxsize=16)
def _shapes(streams: int, pilot_symbols: int) -> tuple[RealArray, RealArray]:
    """Return what removes each stream's own orders, and the higher orders after that."""
    at_pilots = _POLYNOMIALS[Frame(streams, pilot_symbols, 0, 1).slots % WIDTH]
    own = np.linalg.qr(at_pilots[..., :_OWN])[0]
    higher = at_pilots[..., _OWN:]
    return own, higher - own @ (own.swapaxes(1, 2) @ higher)


def shared_response(raw: ComplexArray, frame: Frame, rows: list[int]) -> ComplexArray | None:
    """Return the response on each subcarrier, with a mean of 1; None unless one clearly shows.

    Args:
        raw: From `demodulate` for a flat frame, shape (rx, sections, streams, pilots).
        rows: The streams that were sent.
    """
    own, shapes = (one[rows] for one in _shapes(frame.streams, frame.pilot_symbols))
    seen = raw[:_ROWS, :_SECTIONS, rows].transpose(2, 0, 1, 3).reshape(len(rows), -1, raw.shape[3])
    gains = seen.mean(axis=2, dtype=complex)
    left = seen - (seen @ own) @ own.swapaxes(1, 2)
    gram = np.einsum("k,kpi,kpj->ij", np.sum(np.abs(gains) ** 2, axis=1), shapes, shapes)
    if not gram.any():
        return None
    along = left @ shapes
    pull = np.einsum("km,kmi->i", gains.conj(), along)
    weights = np.linalg.solve(gram, pull)
    explained, total = np.vdot(pull, weights).real, np.vdot(left, left).real
    noise = (total - explained) / (gains.size * (seen.shape[2] - _OWN))
    if explained < noise * scipy.special.gammainccinv(len(pull), _FALSE_ALARM):
        return None
    # What each link would explain with a response of its own, less what noise lends it.
    apart = np.vdot(along, along @ np.linalg.inv(shapes.swapaxes(1, 2) @ shapes)).real
    apart -= noise * (along.size + 4 * along.size**0.5)
    response = _POLYNOMIALS[:, _OWN:] @ weights
    response += 1 - response.mean()
    if explained < _SHARED * apart or np.abs(response - 1).max() > _DEEPEST:
        return None
    return np.asarray(response, np.complex64)


def equalise_filters(
    raw: ComplexArray, data: ComplexArray, frame: Frame, streams: list[int]
) -> None:
    """Divide the results of `demodulate` by the shared response, in place.

    A wideband frame needs none of it, as its channels are estimated on each subcarrier.
    """
    if frame.wideband or (response := shared_response(raw, frame, frame.rows(streams))) is None:
        return
    raw /= response[frame.slots % WIDTH]
    data *= 1 / response[:, None, None]
