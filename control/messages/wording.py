"""Device numbers in a sentence."""

from collections.abc import Iterable

_MOST_NAMED = 12


def named(devices: Iterable[int]) -> str:
    """Return some devices by number, or the first of many.

    >>> named([4]), named([1, 7]), named(range(20))[-21:]
    ('device 4', 'devices 1, 7', ' 9, 10, 11 and 8 more')
    """
    numbers = [str(device) for device in devices]
    more = f" and {len(numbers) - _MOST_NAMED} more" * (len(numbers) > _MOST_NAMED)
    return f"device{'s' * (len(numbers) != 1)} {', '.join(numbers[:_MOST_NAMED])}{more}"
