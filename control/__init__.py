"""The control process. Each name is imported on first use, so the command starts quickly."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .config import Config, load_config
    from .errors import InputError, RunError
    from .experiments.distributed import run_device
    from .experiments.panel_measurement import measure_panel
    from .experiments.replaying import replay
    from .experiments.uplink import Mean, OpenUplink, open_uplink
    from .learning.task import Task, builtin_task
    from .messages.results import DeviceResult, ReplayResult, RoundResult, RunResult
    from .runs import run
    from .sweeps.running import SweepResult, sweep

__all__ = [
    "Config",
    "DeviceResult",
    "InputError",
    "Mean",
    "OpenUplink",
    "ReplayResult",
    "RoundResult",
    "RunError",
    "RunResult",
    "SweepResult",
    "Task",
    "builtin_task",
    "load_config",
    "measure_panel",
    "open_uplink",
    "replay",
    "run",
    "run_device",
    "sweep",
]

_LIGHTEST_FIRST = (
    "errors",
    "config",
    "messages.results",
    "experiments.distributed",
    "experiments.replaying",
    "experiments.panel_measurement",
    "experiments.uplink",
    "sweeps.running",
    "learning.task",
    "runs",
)


def __getattr__(name: str) -> Any:
    modules = (import_module(f".{module}", __name__) for module in _LIGHTEST_FIRST)
    if name in __all__:
        return next(getattr(module, name) for module in modules if hasattr(module, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
