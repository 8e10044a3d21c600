"""The conditions under which settings have an effect."""

from ..declaring import none_of, one_of

SIMULATED = one_of("radios.front_end", "software")
WITH_RIS = (
    none_of("ris.elements", 0) | none_of("ris.panel_file", None) | none_of("ris.endpoint", None)
)
HARDWARE = one_of("radios.front_end", "hardware")
IMPAIRED = one_of("impairments.enabled", True)
DRIFTING = IMPAIRED | HARDWARE
LOCKED = one_of("radios.mode", "shared-reference")
OWN_CRYSTALS = none_of("radios.mode", "shared-reference")
MODELLED = one_of("scene.channel_file", None)
DRAWN = one_of("scene.direct_file", None)
ROOM = one_of("scene.fading", "room")
PACKETS = none_of("impairments.interference.packet_duty", 0)
TONE = none_of("impairments.interference.tone_db", None)
NEIGHBOUR = none_of("impairments.interference.neighbour_db", None)
RECORDING = none_of("impairments.interference.file", None)
UNMEASURED = one_of("impairments.amplifier_file", None)
_OWN_RAPP = none_of("impairments.devices.saturation_db", None)
RAPP = (none_of("impairments.saturation_db", None) | _OWN_RAPP, UNMEASURED | _OWN_RAPP)
MEASURED = none_of("impairments.amplifier_file", None) | none_of(
    "impairments.devices.amplifier_file", None
)
LEAKING = none_of("impairments.leak_dbc", None) | none_of("impairments.devices.leak_dbc", None)
