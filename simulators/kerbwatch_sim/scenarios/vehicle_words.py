"""Everyday words for vehicles, as a counter's labels."""

from kerbwatch.core.vehicles import Label
from kerbwatch.files.tables import name_key

# A counter has no label for vans or articulated lorries: the edge tells them by length.
# So those words bring a length, for rows that have none.
_KINDS: tuple[tuple[Label, float | None, str], ...] = (
    ("bicycle", None, "bicycle bike cycle cyclist pedalcycle ebike fahrrad rad vélo bicicleta"),
    ("motorcycle", None, "motorcycle motorbike moped scooter moto mc twowheeler motorrad krad"),
    (
        "car",
        None,
        "car auto automobile passengercar privatecar smallcar largecar taxi cab suv sedan saloon "
        "hatchback jeep minivan pkw voiture coche",
    ),
    (
        "truck",
        6.0,
        "van deliveryvan pickup pickuptruck ute lgv lcv lightgoods lightgoodsvehicle lighttruck "
        "smalltruck lightcommercial transporter lieferwagen camionnette furgoneta",
    ),
    ("bus", None, "bus coach minibus trolleybus citybus schoolbus autobus omnibus psv"),
    (
        "truck",
        None,
        "truck lorry lorries hgv hdv heavygoods heavygoodsvehicle heavytruck largetruck lkw "
        "camion camión",
    ),
    ("truck", 10.0, "rigid rigidtruck rigidlorry rigidhgv"),
    (
        "truck",
        16.5,
        "artic articulated articulatedtruck articulatedlorry articulatedhgv semi semitruck "
        "semitrailer tractortrailer sattelzug lastzug",
    ),
    ("unknown", None, "unknown other unclassified"),
)
_BY_WORD = {word: (label, length_m) for label, length_m, words in _KINDS for word in words.split()}


def vehicle_kind(word: str) -> tuple[Label, float | None] | None:
    """The label and any length that a word implies, or None for a word not known here."""
    key = name_key(word)
    forms = (key, key.removesuffix("s"), key.removesuffix("es"))
    return next((_BY_WORD[form] for form in forms if form in _BY_WORD), None)
