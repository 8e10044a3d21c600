"""What a user should know before a run starts: what its settings will not do."""

import json
from collections.abc import Collection
from typing import TYPE_CHECKING

from ..config import Config
from ..config.keys import FIELDS
from ..config.roles import idle_settings, is_changed, own_stages, value_of
from ..schemes.choice import in_effect, scheme_of, unused_by
from ..schemes.scheme import Scheme
from ..stages import Stage

if TYPE_CHECKING:
    from ..learning.task import Task

# The settings that reach a task's own training function, by the parameter that brings them.
_TO_TRAINING = {
    "optimizer": ("optimizer", "learning_rate", "momentum", "weight_decay", "schedule", "proximal"),
    "epochs": ("epochs",),
}
# A setting that reaches a stage only through a parameter.
_OFFERED = {
    "attack.strength": ("attack.kind", "strength"),
    "screening.attackers": ("screening.rule", "attackers"),
    "learning.trusted_examples": ("screening.rule", "trusted"),
}


def simplifications(config: Config) -> list[str]:
    """Return what the error model, which design sweeps use too, leaves out of the world."""
    scene = config.scene
    if config.sounding.source != "error-model" or not (
        scene.channel_file or scene.fading == "room"
    ):
        return []
    return [
        "The error model describes the channel at the carrier alone, so a design sees no echoes."
    ]


def idle_under_scheme(config: Config, scheme: Scheme) -> dict[str, str]:
    """Return the changed settings that the scheme has no use for, with the cause."""
    unused, cause = unused_by(scheme), f"payload.scheme is {json.dumps(config.payload.scheme)}"
    keys = [key for key in FIELDS if key.startswith(unused)]
    if in_effect(config, scheme.traits).attack.kind != config.attack.kind:
        keys += ["attack.kind", "attack.strength", "attack.noise"]
    return {key: cause for key in keys if is_changed(config, key)}


def without_effect(
    config: Config, task: "Task | None" = None, named: Collection[str] = ()
) -> dict[str, str]:
    """Return each such setting's key, with the cause.

    Beside those whose switch is off, there are those that depend on more than a switch.
    """
    causes = {}
    if task:
        from ..learning.task import unused_settings

        unused = unused_settings(task, config.learning)
        causes = {f"learning.{name}": "the run has its own task" for name in unused}
    if task and task.train:
        from ..learning.own_training import parameters_of

        for parameter in sorted(_TO_TRAINING.keys() - parameters_of(task.train)):
            why = f"Task.train has no parameter `{parameter}`"
            causes |= {f"learning.{name}": why for name in _TO_TRAINING[parameter]}
    for key, (stage, parameter) in _OFFERED.items():
        if stage in own_stages(config) and not Stage.of(config, stage, {}).takes(parameter):
            causes[key] = f"{stage} = {value_of(config, stage)} has no parameter `{parameter}`"
    if config.attack.first_round > config.rounds:
        causes["attack.kind"] = f"attack.first_round is past rounds = {config.rounds}"
    for name in ("doppler_hz", "delay_spread_s"):
        causes[f"impairments.receiver.{name}"] = "only the devices' links have one"
    ideal = config.radios.front_end == "software" and not config.impairments.enabled
    if ideal and config.radios.mode == "free-running":
        causes["radios.mode"] = "impairments.enabled is false"
    changed = {key: why for key, why in causes.items() if is_changed(config, key)}
    return idle_under_scheme(config, scheme_of(config)) | idle_settings(config, named) | changed
