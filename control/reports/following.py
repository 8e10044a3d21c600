"""`rounds.csv` and the report, kept up with a run as it goes."""

import logging
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import RunError
from ..messages.results import BUDGET_PARTS, RoundResult
from ..traces.tables import Value, as_csv

if TYPE_CHECKING:
    from .history import History

TABLE_NAME = "rounds.csv"
_FIELDS = (
    *("round", "status", "accuracy", "ideal_accuracy", "metric", "ideal_metric"),
    *("mse_predicted", "mse_measured", "step_nmse", "air_time_s", "backdoor_success"),
    *("step_from", "audit_reason"),
)
_OF_DEVICES = ("included", "recovered", "flagged", "suspended")
_OF_A_LINK = ("link_snr_db", "cfo_hz", "timing_samples", "back_off_db")
_FIRST_PAGE_S = 3.0
_PAGE_SHARE = 0.05  # Of a run's time.
_log = logging.getLogger(__name__)


def _header(devices: int) -> list[Value]:
    """Programs may read columns by their place, so new ones come last."""
    return [
        *(*_FIELDS, *_OF_DEVICES, "flagged_devices", "warnings"),
        *("mse_estimated", *(f"mse_{part}" for part in BUDGET_PARTS)),
        *("ris_gain_db", "headroom_db", "findings"),
        *(f"{name}_{device}" for name in _OF_A_LINK for device in range(devices)),
    ]


def _row(result: RoundResult) -> list[Value]:
    counts = (sum(bool(getattr(one, name)) for one in result.devices) for name in _OF_DEVICES)
    flagged = " ".join(str(k) for k, one in enumerate(result.devices) if one.flagged)
    return [
        *(getattr(result, name) for name in _FIELDS),
        *counts,
        flagged,
        " ".join(result.warnings),
        result.mse_estimated,
        *(result.budget.get(part) for part in BUDGET_PARTS),
        result.ris_gain_db,
        result.headroom_db,
        " ".join(dict.fromkeys(finding.code for finding in result.findings)),
        *(getattr(one, name) for name in _OF_A_LINK for one in result.devices),
    ]


class Follower:
    """Takes each result of a run in turn, from the first."""

    def __init__(self, folder: Path, rounds: int) -> None:
        self._folder, self._rounds = folder, rounds
        self._history: History | None = None
        self._unwritten = b""
        self._mode, self._stuck = "wb", False
        self._page_at = time.monotonic() + _FIRST_PAGE_S

    def _caught_up(self) -> "History":
        from .history import History

        self._history = self._history or History(self._folder)
        self._history.update()
        return self._history

    def add(self, result: RoundResult) -> None:
        """Add a round's line, and renew the page if that is due. Neither is worth a run."""
        if self._mode == "wb" and not self._unwritten:
            self._unwritten = as_csv([_header(len(result.devices))])
        self._unwritten += as_csv([_row(result)])
        try:
            with (self._folder / TABLE_NAME).open(self._mode) as file:
                file.write(self._unwritten)
            self._unwritten, self._mode, self._stuck = b"", "ab", False
        except OSError as error:  # As when a spreadsheet holds it open.
            if not self._stuck:
                _log.warning("%s cannot be written for now: %s.", TABLE_NAME, error.strerror)
            self._stuck = True
        if time.monotonic() > self._page_at and result.round < self._rounds:
            from .page import REPORT_NAME, write_page

            history, began = self._caught_up(), time.monotonic()
            with suppress(RunError):  # The last page says why.
                write_page(history, self._folder.resolve().name, self._folder / REPORT_NAME, True)
            self._page_at = began + max((time.monotonic() - began) / _PAGE_SHARE, _FIRST_PAGE_S)

    def finish(self) -> None:
        """Write the report of the whole run."""
        from .page import write_report

        write_report(self._folder, self._caught_up())
