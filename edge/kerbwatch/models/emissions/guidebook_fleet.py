"""Which rows of the guidebook stand for each class, and the default fleet among them.

The shares are this project's assumption of a European town's traffic around 2020.
"""

from typing import NamedTuple


class Segment(NamedTuple):
    guidebook_name: str
    model: str | None
    share: float


class Stage(NamedTuple):
    """A fuel and Euro stage, by this project's names and then by the guidebook's."""

    fuel: str
    euro: str
    guidebook_euro: str
    guidebook_technologies: tuple[str, ...]  # the first that the table has is taken
    share: float
    technology: str | None = None


class Recipe(NamedTuple):
    description: str
    segments: tuple[Segment, ...]
    stages: tuple[Stage, ...]
    wear_vehicle: str
    axles: int = 2


# The guidebook's plain "VI" repeats "VI A/B/C", and is left out.
_EURO_NAMES = {"0": "PRE", "1": "I", "2": "II", "3": "III", "4": "IV", "5": "V", "6": "VI A/B/C"}
_LIGHT_NAMES = _EURO_NAMES | {"6d_temp": "VI D-TEMP", "6d": "VI D"}
_HEAVY_NAMES = _EURO_NAMES | {"6d": "VI D/E"}
_LIGHT_SHARES = (0.0, 0.01, 0.03, 0.09, 0.20, 0.27, 0.28, 0.08, 0.04)
_HEAVY_SHARES = (0.0, 0.01, 0.03, 0.09, 0.10, 0.27, 0.40, 0.10)
_MOTORCYCLE_SHARES = (0.05, 0.10, 0.15, 0.40, 0.25, 0.05)
_SCR_SHARE = 0.75  # of heavy Euro IV and V engines; the rest have EGR


def _light(petrol_share: float, petrol_euro0: str) -> tuple[Stage, ...]:
    fuels = (
        ("petrol", petrol_share, ("PFI", ""), _LIGHT_NAMES | {"0": petrol_euro0}),
        ("diesel", 1 - petrol_share, ("DPF", ""), _LIGHT_NAMES),
    )
    return tuple(
        Stage(fuel, euro, name, technologies, fuel_share * share)
        for fuel, fuel_share, technologies, names in fuels
        for (euro, name), share in zip(names.items(), _LIGHT_SHARES, strict=True)
    )


def _heavy() -> tuple[Stage, ...]:
    stages = []
    for (euro, name), share in zip(_HEAVY_NAMES.items(), _HEAVY_SHARES, strict=True):
        if euro in ("4", "5"):
            stages.append(Stage("diesel", euro, name, ("SCR",), share * _SCR_SHARE, "scr"))
            stages.append(Stage("diesel", euro, name, ("EGR",), share * (1 - _SCR_SHARE), "egr"))
        else:
            stages.append(Stage("diesel", euro, name, ("DPF+SCR", ""), share))
    return tuple(stages)


RECIPES = {
    "motorcycle": Recipe(
        "Four-stroke motorcycles up to 750 cc",
        (
            Segment("Motorcycles 4-stroke <250 cc", "under_250cc", 0.5),
            Segment("Motorcycles 4-stroke 250 - 750 cc", "from_250cc", 0.5),
        ),
        tuple(
            Stage("petrol", str(euro), _EURO_NAMES[str(euro)], ("",), share)
            for euro, share in enumerate(_MOTORCYCLE_SHARES)
        ),
        "motorcycle",
    ),
    "car": Recipe(
        "Medium passenger cars",
        (Segment("Medium", None, 1.0),),
        _light(0.55, "ECE 15/04"),  # the last stage before Euro 1; PRE is older than 1972
        "car",
    ),
    "van": Recipe(
        "Light commercial vehicles, N1 classes I to III",
        (
            Segment("N1-I", "n1_i", 0.1),
            Segment("N1-II", "n1_ii", 0.3),
            Segment("N1-III", "n1_iii", 0.6),
        ),
        _light(0.1, "PRE"),
        "light_commercial",
    ),
    "bus": Recipe(
        "Standard urban buses of 15 to 18 t",
        (Segment("Urban Buses Standard 15 - 18 t", None, 1.0),),
        _heavy(),
        "heavy",
    ),
    "rigid_truck": Recipe(
        "Rigid trucks up to 26 t",
        (
            Segment("Rigid <=7.5 t", "up_to_7t5", 0.35),
            Segment("Rigid 14 - 20 t", "14_to_20t", 0.4),
            Segment("Rigid 20 - 26 t", "20_to_26t", 0.25),
        ),
        _heavy(),
        "heavy",
    ),
    "articulated_truck": Recipe(
        "Articulated trucks of 34 to 40 t",
        (Segment("Articulated 34 - 40 t", None, 1.0),),
        _heavy(),
        "heavy",
        axles=5,
    ),
}
