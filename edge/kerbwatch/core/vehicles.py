"""The labels that a counter gives vehicles, and the catalogue of classes that the edge uses."""

from dataclasses import dataclass
from typing import Literal, get_args

from msgspec import Struct

Label = Literal["bicycle", "motorcycle", "car", "bus", "truck", "unknown"]
LABELS: tuple[Label, ...] = get_args(Label)


@dataclass(frozen=True, slots=True, kw_only=True)
class VehicleClass:
    """One entry of the catalogue.

    Every class added after release 0.1.0 needs a `parent`, listed before it. A factor set that
    does not map the class counts it as that parent, so users' sets keep loading.
    """

    name: str
    label: str  # for people
    counter_label: Label
    typical_length_m: float | None = None  # where only its length tells it from its label
    parent: str | None = None
    layer: int = 99  # in the live page's stacked charts, from the bottom; by default on top
    synonyms: str = ""  # other words, each in lower case without spaces or punctuation
    cell_synonyms: str = ""  # more, which as a column's header may mean something else


_CATALOGUE = (
    VehicleClass(
        name="bicycle", label="Bicycle", counter_label="bicycle", layer=6,
        synonyms="bike cycle pedalcycle cyclist pcl fahrrad",
        cell_synonyms="ebike rad vélo bicicleta",
    ),
    VehicleClass(
        name="motorcycle", label="Motorcycle", counter_label="motorcycle", layer=5,
        synonyms="motorbike moped scooter twowheeler mcl mc ptw krad",
        cell_synonyms="moto motorrad",
    ),
    VehicleClass(
        name="car", label="Car", counter_label="car", layer=0,
        synonyms="passengercar pc privatecar private taxi carsandtaxi smallcar largecar suv auto "
        "automobile light lightvehicle ldv pkw",
        cell_synonyms="cab sedan saloon hatchback jeep minivan voiture coche",
    ),
    VehicleClass(
        name="van", label="Van", counter_label="truck", typical_length_m=6.0, layer=1,
        synonyms="lgv lcv lightgoods lightgoodsvehicle lighttruck smalltruck pickup lieferwagen",
        cell_synonyms="deliveryvan lightcommercial pickuptruck ute transporter camionnette "
        "furgoneta",
    ),
    VehicleClass(
        name="bus", label="Bus", counter_label="bus", layer=2,
        synonyms="coach psv minibus busesandcoach",
        cell_synonyms="citybus schoolbus autobus omnibus",
    ),
    VehicleClass(
        name="rigid_truck", label="Rigid truck", counter_label="truck", layer=3,
        synonyms="truck lorry lorries hgv hdv heavy heavygoods heavygoodsvehicle heavyvehicle "
        "largetruck heavytruck mediumtruck rigid ogv1 lkw",
        cell_synonyms="rigidlorry rigidhgv camion camión",
    ),
    VehicleClass(
        name="articulated_truck", label="Articulated truck", counter_label="truck",
        typical_length_m=16.5, layer=4,
        synonyms="articulated artic semitrailer tractortrailer ogv2 sattelzug",
        cell_synonyms="articulatedlorry articulatedhgv semi semitruck lastzug",
    ),
    VehicleClass(
        name="unknown", label="Unknown", counter_label="unknown", layer=7,
        synonyms="other unclassified",
    ),
)  # fmt: skip

VEHICLE_CLASSES = {each.name: each for each in _CATALOGUE}
_BY_HEADER = {
    word: each
    for each in _CATALOGUE
    for word in (each.name.replace("_", ""), *each.synonyms.split())
}
_BY_WORD = _BY_HEADER | {word: each for each in _CATALOGUE for word in each.cell_synonyms.split()}


def singular_forms(word: str) -> tuple[str, ...]:
    return word, word.removesuffix("s"), word.removesuffix("es")


def vehicle_class_for(word: str, *, is_header: bool = False) -> VehicleClass | None:
    """The class that a word stands for. The word is in lower case, with no space or punctuation."""
    known = _BY_HEADER if is_header else _BY_WORD
    return next((known[form] for form in singular_forms(word) if form in known), None)


class ClassLengths(Struct, frozen=True, forbid_unknown_fields=True):
    """The length in metres from which each class begins. A site may set its own.

    The lorry thresholds are those that the city of Moers uses for its radar counts. They are valid
    for lengths measured to about half a metre.
    """

    van: float = 5.5
    rigid_truck: float = 8.0
    articulated_truck: float = 12.0

    def __post_init__(self) -> None:
        if not 0 < self.van <= self.rigid_truck <= self.articulated_truck:
            raise ValueError("the lengths must rise from van to rigid_truck to articulated_truck")
