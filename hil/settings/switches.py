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
