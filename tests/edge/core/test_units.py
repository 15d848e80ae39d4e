import numpy as np
import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.units import US_CONDITIONS, convert, parse_unit


@pytest.mark.parametrize(
    ("gas", "at_20_c", "at_25_c"),
    [("no2", 1.9125, 1.88), ("o3", 1.9957, 1.96), ("co", 1.1642, 1.145), ("so2", 2.6609, 2.62)],
)
def test_a_ppb_weighs_what_the_regulators_say(gas, at_20_c, at_25_c):
    assert convert(1.0, "ppb", "µg/m³", gas=gas) == pytest.approx(at_20_c, rel=1e-3)
    in_the_us = convert(1.0, "ppm", "mg/m3", gas=gas, conditions=US_CONDITIONS)
    assert in_the_us == pytest.approx(at_25_c, rel=2e-3)
    assert convert(at_20_c, "mg/m3", "ppb", gas=gas) == pytest.approx(1000, rel=1e-3)


@pytest.mark.parametrize(
    ("value", "unit", "to", "expected"),
    [
        (212, "°F", "°C", 100),
        (0, "°C", "K", 273.15),
        (760, "mmHg", "hPa", 1013.25),
        (50, "mph", "km/h", 80.4672),
        (10, "knots", "km/h", 18.52),
        (10, "ft", "m", 3.048),
        (1, "%", "ppm", 10_000),
    ],
)
def test_converts_arrays_within_a_dimension(value, unit, to, expected):
    assert convert(np.array([value], float), unit, to) == pytest.approx([expected])


@pytest.mark.parametrize(
    "spelling",
    ["µg/m³", "μg/m3", "UG/M3", "µg/m³".upper(), "ug m-3", "µg.m⁻³", "ug/m3 LC", "ugm-3 (BAM)",
     "Âµg/mÂ³", "Micrograms/cubic meter (25 C)"],
)  # fmt: skip
def test_knows_publishers_spellings(spelling):
    assert parse_unit(spelling) == "ugm3"


@pytest.mark.parametrize("damaged", ["?g/m3", "\ufffdg/m3", "g/m3", ""])
def test_does_not_guess_at_a_lost_prefix(damaged):
    assert parse_unit(damaged) is None


def test_particles_have_no_volume_fraction():
    with pytest.raises(KerbwatchError, match="pm10 in ppb cannot be converted"):
        convert(1.0, "ppb", "ugm3", gas="pm10")
