"""What a counter reports of a vehicle, and the classes that the edge sorts vehicles into."""

from typing import Literal, get_args

Label = Literal["bicycle", "motorcycle", "car", "bus", "truck", "unknown"]
LABELS: tuple[Label, ...] = get_args(Label)

VEHICLE_CLASSES = (
    "bicycle",
    "motorcycle",
    "car",
    "van",
    "bus",
    "rigid_truck",
    "articulated_truck",
    "unknown",
)
