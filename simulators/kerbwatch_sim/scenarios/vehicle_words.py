"""Everyday words for vehicles, as a counter's labels."""

from kerbwatch.core.vehicles import Label, vehicle_class_for
from kerbwatch.files.tables import name_key

# In a census these mean something else: radiation, and a bus with no exhaust.
_ALSO = {"rad": "bicycle", "trolleybus": "bus", "trolleybuses": "bus"}
_RIGID_LENGTH_M = 10.0


def vehicle_kind(word: str) -> tuple[Label, float | None] | None:
    """The label and any length that a word implies, or None for an unknown word.

    A counter has no label for vans or articulated lorries: the edge tells them by length.
    So those words bring a length, for rows that have none.
    """
    key = name_key(word)
    if found := vehicle_class_for(_ALSO.get(key, key)):
        return found.counter_label, _RIGID_LENGTH_M if "rigid" in key else found.typical_length_m
    return None
