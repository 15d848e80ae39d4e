"""Values that no sensor can truly have read."""

from collections.abc import Mapping

from kerbwatch.core.quantities import channel


def impossible_channels(values: Mapping[str, float | None]) -> list[str]:
    return [
        name
        for name, value in values.items()
        if value is not None and not (limits := channel(name)).lowest <= value <= limits.highest
    ]
