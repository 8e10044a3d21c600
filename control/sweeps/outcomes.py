"""What one point of a sweep gives."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from ..messages.results import BUDGET_PARTS

Value = int | float | str | None
Status = Literal["ok", "infeasible", "failed", "skipped"]

# Each result's column, and its name on a figure.
DESIGN_RESULTS = {
    "mse": "MSE (dB)",
    "worst_sinr_db": "SINR of the worst device (dB)",
    "sinr_met": "Share that meet the minimum SINR",
}
RUN_RESULTS = {
    "accuracy": "Accuracy",
    "ideal_accuracy": "Accuracy of error-free FL",
    "accuracy_loss": "Accuracy lost to error-free FL",
    "mse_predicted": "Predicted MSE (dB)",
    "mse_measured": "MSE measured on the IQ (dB)",
    "worst_sinr_db": "SINR of the worst device (dB)",
    "infeasible": "Share of rounds infeasible",
    "recovered": "Share of audited updates recovered",
    "flagged": "Share of devices flagged",
    "step_nmse": "Error of the applied step (dB)",
    "metric": "The task's metric",
    "ideal_metric": "The metric of error-free FL",
    "air_time_s": "Air time so far (s)",
    "mse_estimated": "MSE as the base station measures it (dB)",
    **{f"mse_{part}": f"Error budget: {part} (dB)" for part in BUDGET_PARTS},
    "ris_gain_db": "Gain over random RIS phases (dB)",
    "worst_link_snr_db": "Link SNR of the weakest device (dB)",
    "most_back_off_db": "Largest back-off (dB)",
    "most_cfo_hz": "Largest CFO (Hz)",
    "most_timing_samples": "Largest timing offset (samples)",
    "headroom_db": "Headroom of the ADC (dB)",
}
RESULTS = {"design": DESIGN_RESULTS, "run": RUN_RESULTS}
STEP = {"design": "iteration", "run": "round"}
AIR_TIME = "air_time_s"  # Like a step, it may run along x.
FIRST_STEP = {"design": 0, "run": 1}


class Outcome(BaseModel):
    """One combination of settings with one seed. This is stored, so it may only gain fields.

    Attributes:
        reason: Why the status is not ok, or else a run's first warning.
        values: The results, by column.
        steps: For some columns, the value after each round or iteration.
    """

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    status: Status
    reason: str = ""
    values: dict[str, Value] = {}
    steps: dict[str, list[int | float | None]] = {}

    @property
    def settled(self) -> bool:
        """Whether trying again is pointless."""
        return self.status in ("ok", "infeasible")
