"""How much a front end may be asked to hold in memory."""

from .frontend import Rig
from .settings import Radios, Scene, SettingsError

_SAMPLE_BYTES = 8
_SEARCH_BYTES = 2**29  # The search for a transmitter works on several copies of its capture.
_EXCHANGE_BYTES = 5 * 2**29  # A round's largest capture, and room for its margins.
_SENDER_COPIES = 4  # Of one burst, on its way through the impairments.


def check_search(rig: Rig, scene: Scene, radios: Radios, cause: str) -> None:
    """Refuse a rig whose timing is so uncertain that finding a transmitter would fill the memory.

    Args:
        cause: The setting that makes it so uncertain.
    """
    key = "rx_antennas" if scene.rx_antennas >= scene.tx_antennas else "tx_antennas"
    size = _SAMPLE_BYTES * getattr(scene, key) * 2 * rig.uncertainty
    if size > _SEARCH_BYTES:
        raise SettingsError(
            f"Finding a transmitter within {rig.uncertainty:,} samples either way would take "
            f"{size >> 20:,} MiB, and the limit is {_SEARCH_BYTES >> 20} MiB. Lower {cause}, "
            f"radios.sample_rate_hz ({radios.sample_rate_hz:g}) or scene.{key} "
            f"({getattr(scene, key)})."
        )


def check_exchange(scene: Scene, count: int, lost: int = 0) -> None:
    """Refuse to simulate `count` samples, and `lost` more that a radio drops, past the limit."""
    rows = max(scene.rx_antennas, _SENDER_COPIES * scene.tx_antennas)
    size = _SAMPLE_BYTES * rows * (count + lost)
    if size > _EXCHANGE_BYTES:
        losses = "impairments.lost_samples_per_s, " if lost else ""
        raise SettingsError(
            f"Simulating {count + lost:,} samples at once would take {size / 2**30:.1f} GiB, and "
            f"the limit is {_EXCHANGE_BYTES / 2**30:g} GiB. Use a smaller model, or lower {losses}"
            f"scene.rx_antennas ({scene.rx_antennas}) or scene.tx_antennas ({scene.tx_antennas})."
        )
