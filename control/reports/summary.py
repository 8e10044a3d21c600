"""What a report opens with: the result, the warnings, and what was run."""

import math
from collections import Counter

from ..config.roles import idle_settings, sentences
from ..messages.records import Round
from ..messages.wording import named
from ..schemes.choice import in_effect
from ..station.integrity.audit import sample_size
from .history import History
from .troubles import Trouble

_WAYS = {
    "shared-reference": "shared reference",
    "free-running": "free-running",
    "sequential": "sequential",
}
_ACCURACY_GAP = 0.02
_MSE_GAP = 2.0
_MAX_FAULTS = 10
_MAX_TROUBLES = 20
_ROUNDS_NAMED = 5
_NAMED_SINGLY = 6


def count(number: int, noun: str) -> str:
    """Return a number with its noun, such as "1 round" or "2,000 rounds"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def way_of_running(played: Round) -> str:
    """Return how the radios' clocks were related."""
    return _WAYS[played.config.radios.mode]


def iq_source(played: Round) -> str:
    """Return what made a round's IQ, as far as its trace tells."""
    kind = played.radios.get("front_end")
    if kind == "software":
        return "the software channel" + ", with impairments" * played.config.impairments.enabled
    if kind == "hardware":
        return "the virtual lab (emulated radios)" if played.config.radios.lockstep else "radios"
    return "a custom front end"


def headline(history: History) -> str:
    """Return the result in one sentence."""
    if not history.rows:
        return "No round of this run could be read"
    last = history.rows[-1]
    value, ideal = (getattr(last, f"{whose}{history.score}") for whose in ("", "ideal_"))
    if math.isnan(value):
        return f"The {history.score} after round {last.round:,} is not known"
    form = ".3f" if history.score == "accuracy" else ".4g"
    reached = f"{history.score.title()} {value:{form}} after {count(last.round, 'round')}"
    return reached if math.isnan(ideal) else f"{reached}, against {ideal:{form}} for error-free FL"


def _gaps(history: History, planned: int) -> list[str]:
    found, statuses = [], Counter(row.status for row in history.rows)
    for status, fate in (("failed", "failed"), ("skipped", "had no aggregate")):
        if statuses[status]:
            first = next(row.round for row in history.rows if row.status == status)
            found.append(
                f"{count(statuses[status], 'round')} {fate} and left the model as it was, "
                f"starting with round {first:,}."
            )
    if (files := len(history.rows) + len(history.damage)) < planned:
        found.append(f"This report covers {files:,} of the run's {count(planned, 'round')}.")
    if history.imported:
        found.append(
            f"A capture was imported into {count(history.imported, 'round')}. The spectrum shows "
            "the IQ in the file; all else is the live round's. `airfl replay` compares the two."
        )
    return found


def _screening_a_crowd(history: History, attackers: frozenset[int]) -> list[str]:
    flagged = {number: one for number, one in enumerate(history.devices) if one.flagged}
    reasons = ", ".join({why: None for one in flagged.values() for why in one.reasons})
    groups = {
        f"Flagged ({reasons})": list(flagged),
        "Flagged, though not set to attack": sorted(flagged.keys() - attackers) * bool(attackers),
        "Set to attack, and never flagged": sorted(attackers - flagged.keys()),
    }
    return [f"{what}: {named(devices)}." for what, devices in groups.items() if devices]


def _screening(history: History, attackers: frozenset[int]) -> list[str]:
    found = []
    for number, record in enumerate(history.devices):
        if record.flagged:
            sat_out = f", and suspended for {count(record.suspended, 'round')}"
            found.append(
                f"Device {number} was flagged in {count(record.flagged, 'round')} "
                f"({', '.join(record.reasons)}), first in round {record.first_flag}"
                f"{sat_out * bool(record.suspended)}."
            )
        elif number in attackers:
            found.append(f"Device {number} was set to attack, and was never flagged.")
    return found if len(found) <= _NAMED_SINGLY else _screening_a_crowd(history, attackers)


def capped(faults: list[str]) -> list[str]:
    """Return the first few faults of a run's files, and how many more there are."""
    if (rest := len(faults) - _MAX_FAULTS) <= 0:
        return faults
    return [*faults[:_MAX_FAULTS], f"This list leaves out {count(rest, 'more faulty file')}."]


def concerns(history: History, running: bool = False) -> list[str]:
    """Return what is amiss with the run as a whole, and with its files."""
    found = capped([*history.damage, *history.faults])
    if history.last is None:
        return found
    config, last = history.last.config, history.rows[-1]
    found += sentences(idle_settings(config))
    found += _screening(history, config.attack.attackers) + _gaps(
        history, config.rounds * (not running)
    )
    unheard = [k for k, one in enumerate(history.devices) if not one.heard]
    if unheard and config.selection.devices:
        found.append(f"The model holds nothing of {named(unheard)}, which never sent.")
    if (behind := last.ideal_accuracy - last.accuracy) > _ACCURACY_GAP:
        found.append(f"Accuracy ends {behind:.3f} below error-free FL.")
    predicted, measured = history.mean("mse_predicted"), history.mean("mse_measured")
    if measured > _MSE_GAP * predicted > 0:
        excess_db = 10 * math.log10(measured / predicted)
        found.append(f"The measured MSE is {excess_db:.1f} dB above the predicted one.")
    return found


def likewise(trouble: Trouble) -> str:
    """Return the sentence on a trouble's later rounds, if it has any."""
    others, unnamed = trouble.rounds[1:_ROUNDS_NAMED], len(trouble.rounds[_ROUNDS_NAMED:])
    if not others:
        return ""
    again = f"Likewise in round{'s' * (len(others) > 1)} {', '.join(map(str, others))}"
    return again + (f" and {unnamed:,} more." if unnamed else ".")


def listed(troubles: list[Trouble]) -> tuple[list[Trouble], list[str]]:
    """Return as many troubles as a page lists, and the sentence on the rest if there are more."""
    if (rest := len(troubles) - _MAX_TROUBLES) <= 0:
        return troubles, []
    return troubles[:_MAX_TROUBLES], [f"This list leaves out {count(rest, 'more warning')}."]


def _sentences(trouble: Trouble) -> str:
    others = f"Likewise for {named(trouble.others)}." if trouble.others else ""
    parts = f"Round {trouble.worded_in}:", trouble.finding.text, likewise(trouble), others
    return " ".join(filter(None, parts))


def warnings(history: History) -> list[str]:
    """Return what is amiss with the run as a whole, and then the rounds' own findings."""
    troubles, rest = listed(history.troubles())
    return [*concerns(history), *map(_sentences, troubles), *rest]


def _panel(played: Round) -> str:
    panel = played.panel
    if not panel.elements:
        return "none"
    states = "continuous phases" if panel.states is None else f"{len(panel.states)} states"
    parts = [panel.name, f"{panel.rows} \N{MULTIPLICATION SIGN} {panel.columns} elements", states]
    return ", ".join(filter(None, [*parts, f"{len(panel.dead)} dead" * bool(panel.dead)]))


def _learning(played: Round) -> dict[str, str]:
    learning, weights = played.config.learning, f"{len(played.before.model.weights):,} weights"
    sizes = sorted({*played.uplink.declared.sizes.tolist()}) if played.uplink else []
    held = " to ".join(f"{size:,}" for size in sorted({*sizes[:1], *sizes[-1:]}))
    data = [
        "your own" if played.own_task else learning.dataset,
        f"{held} examples a device" * bool(held),
    ]
    if learning.dirichlet_alpha and not played.own_task:
        data.append(f"classes by Dirichlet({learning.dirichlet_alpha:g})")
    training = [
        f"{learning.optimizer} at a rate of {learning.learning_rate:g}",
        f"{learning.schedule} schedule" * (learning.schedule != "constant"),
        f"momentum {learning.momentum:g}" * bool(learning.momentum),
        f"weight decay {learning.weight_decay:g}" * bool(learning.weight_decay),
        f"{count(learning.epochs, 'epoch')} in batches of {learning.batch_size}",
    ]
    built_in = f"an MLP with {learning.hidden_units} hidden units"
    return {
        "Data": ", ".join(filter(None, data)),
        "Model": f"{'your own' if played.own_task else built_in}, {weights}",
        "Training": ", ".join(filter(None, training)),
    }


def _gains(played: Round) -> dict[str, str]:
    """Return the radios' gains, as they were read back."""
    told = (one.get("tx_gain_db") for one in played.radios.get("radios", ()))
    gains = [f"{gain:g}" for own in told if isinstance(own, list) for gain in own]
    found = {}
    if gains:
        alike = len(set(gains)) == 1
        found["Transmit gains"] = f"{gains[0]} dB on all" if alike else f"{', '.join(gains)} dB"
    elif played.config.network.endpoint:
        found["Transmit gains"] = "set on the devices' own computers"
    if isinstance(gain_db := played.radios.get("rx_gain_db"), int | float):
        found["Receive gain"] = f"{gain_db:g} dB in round {played.result.round:,}"
    return found


def _levels(played: Round) -> dict[str, str]:
    """Radios are not calibrated, so their levels are given in their own terms."""
    scene, kind = played.config.scene, played.radios.get("front_end")
    if kind == "software":
        power, noise = f"{scene.power_dbm:g} dBm at most", f"{scene.noise_dbm:g} dBm an antenna"
        return {"Transmit power": power, "Noise": noise}
    found = _gains(played) if kind == "hardware" else {}
    if played.uplink and played.uplink.estimate and played.uplink.estimate.noise > 0:
        noise_db = 10 * math.log10(played.uplink.estimate.noise)
        found["Noise"] = f"measured at {noise_db:.1f} dB in the captures' unit"
    return found


def _payload(played: Round) -> str:
    payload, codec = played.config.payload, played.codec
    sent = f"{payload.scheme}: each device's {payload.content}"
    if codec is None:
        return sent
    parts = f", in {codec.parts} parts" * (codec.parts > 1)
    form = f"of {count(codec.bits, 'bit')}" if codec.bits else f"as {codec.symbol_count:,} symbols"
    return f"{sent}, {codec.values:,} values {form}{parts}"


def air_time(history: History) -> dict[str, str]:
    """Return how long all bursts took, if the rounds say."""
    known = [row.air_time_s for row in history.rows if math.isfinite(row.air_time_s)]
    if not known:
        return {}
    each = f"{1e3 * sum(known) / len(known):,.1f} ms a round"
    return {"Air time": f"{sum(known):,.3f} s in {count(len(known), 'round')}, or {each}"}


def facts(played: Round) -> dict[str, str]:
    """Return the settings that a reader needs to make sense of the figures."""
    config = in_effect(played.config, played.traits)
    scene, radios, attack = config.scene, config.radios, config.attack
    found = {
        "Way of running": way_of_running(played),
        "IQ from": iq_source(played),
        **_learning(played),
        "Devices": f"{scene.devices}, with {count(scene.tx_antennas, 'antenna')} each",
        "Base station": count(scene.rx_antennas, "antenna"),
        "RIS": _panel(played),
        "Signal": f"{radios.sample_rate_hz / 1e6:g} MS/s at {radios.carrier_hz / 1e9:g} GHz",
        **_levels(played),
        "Channel knowledge": (
            f"pilots, {config.receiver.estimator} estimator"
            + ", tracked over rounds" * config.sounding.tracking
            + ", tone by tone" * bool(played.uplink and played.uplink.by_tone)
            if config.sounding.source == "pilots"
            else f"the paper's error model, NMSE {config.sounding.nmse:g}; no sounding"
        ),
        "Design": f"{config.design.method} solver, {config.design.phases} phases",
        "Receiver": f"{config.receiver.combiner} combiner, {config.receiver.sic} SIC",
        "Payload": _payload(played),
        "Screening": config.screening.rule,
        "Seed": str(config.seed),
    }
    if not played.traits.coherent:
        found["Channel knowledge"] = "none, as the scheme is not coherent"
        del found["Design"], found["Receiver"]
    if (optimiser := config.learning.server_optimizer) != "sgd":
        found["Server optimiser"] = optimiser
    if config.selection.devices:
        found["Selection"] = f"{config.selection.devices} in a round, {config.selection.rule}"
    if sampled := sample_size(config):
        found["Audits"] = f"samples of {sampled}"
    if radios.front_end == "hardware":
        used = (radio for radio in (radios.receiver, *radios.devices) if radio)
        found["Radios"] = "; ".join(f"{radio.kind} at {radio.address}" for radio in used)
    if attack.attackers:
        kind = "false scale or excess power" if attack.kind == "none" else attack.kind
        found["Simulated attack"] = f"{kind}, by device {', '.join(map(str, attack.devices))}"
    return found
