"""A user's own set file, starting from the example in the manual."""

import re
import tomllib

import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.models.emissions import EmissionModel, load_factor_set
from tests.support import needs

MANUAL = (needs.ROOT / "docs/reference/emissions.md").read_text(encoding="utf-8")
EXAMPLE = re.search(r"```toml\n(format = 1.*?)```", MANUAL, re.DOTALL)[1]


@pytest.fixture
def edited(tmp_path):
    def model(old="", new=""):
        assert old in EXAMPLE
        (tmp_path / "own.toml").write_text(EXAMPLE.replace(old, new), encoding="utf-8")
        return EmissionModel(load_factor_set("own.toml", tmp_path))

    return model


def test_the_example(edited):
    model = edited()
    assert model.rates("car", 20).g_per_km == pytest.approx(
        {"co": 0.6 * (2 + 60 / 20) + 0.4 * 0.5, "nox": 0.6 * 0.35 + 0.4 * 0.8}
    )
    assert model.rates("bus", 20).g_per_km == pytest.approx({"nox": 6.0, "so2": 0.36 * 0.84})


def test_the_manuals_fleet_example():
    config = tomllib.loads(re.search(r"```toml\n(\[stations.*?)```", MANUAL, re.DOTALL)[1])
    station = config["stations"]["high-street"]
    cars = EmissionModel(load_factor_set(station["factors"]), station["fleet"]).members("car")
    assert sum(car.share for car in cars if car.vehicle.euro == "4") == pytest.approx(0.25 * 0.9)


def test_a_formula_that_dips_below_zero_gives_zero(edited):
    assert edited("[2, 0]", "[-9, 0]").rates("car", 20).g_per_km["co"] == pytest.approx(0.4 * 0.5)


def test_the_version_follows_numbers_and_not_words(edited):
    assert edited("Roadside", "Kerbside").version == edited().version
    assert edited("sulphur_percent = 0.05", "sulphur_percent = 0.01").version != edited().version
    assert edited("[10, 90]", "[10, 80]").version != edited().version


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "format: unknown value 2; expected 1"),
        ('unknown = "car"', "", "classes: unknown is missing"),
        ('unknown = "car"', 'unknown = "unknown"', "classes.unknown: unknown class"),
        ("bus = { heavy = 1 }", "bus = { hevy = 1 }", "classes.bus: .*did you mean 'heavy'"),
        ("bus = { heavy = 1 }", "bus = { heavy = 0.5 }", "classes.bus: the shares add up to 0.5"),
        ("share = 0.4", "share = 0.3", "categories.light: the shares add up to 0.9"),
        ("g_per_km.nox = 0.5", "g_per_km.no2 = 0.5", "unknown key .*g_per_km.no2"),
        ("nox = 0.8", "nox = -0.8", r"light.vehicles\[2\].g_per_km.nox: expected a number >= 0"),
        ("[10, 30, 90]", "[10, 90, 30]", r"vehicles\[1\].g_per_km.nox: speeds_kmh must rise"),
        ("[10, 30, 90]", "[10, 30]", "3 values for 2 speeds_kmh"),
        ("[10, 90]", "[0, 90]", "terms need speeds_kmh"),
        (", sulphur_percent = 0.05", "", "fuel_l_per_km needs a fuel with sulphur_percent"),
        ('fuel = "petrol"', "age_years = [9, 3]", "age_years is"),
    ],
)
def test_mistakes(edited, old, new, message):
    with pytest.raises(KerbwatchError, match=f"own.toml: .*{message}"):
        edited(old, new)


def test_a_set_that_is_not_there(tmp_path):
    with pytest.raises(KerbwatchError, match="did you mean 'tehran-1997'"):
        load_factor_set("tehran", tmp_path)
    with pytest.raises(KerbwatchError, match=r"own\.toml: No such file"):
        load_factor_set("own.toml", tmp_path)
