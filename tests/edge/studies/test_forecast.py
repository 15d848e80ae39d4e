from itertools import pairwise

import pytest
from pytest import approx

from tests.support.studies import refusal, study, write

# With 1e6 km a year, tonnes are vehicles × g/km.
FLEET = """
start_year = 2020
end_year = 2022
age_bands = [0, 1, 2]
sulphur_ppm = { diesel = 1000 }
factors = "npi-hebron"
[fleet.buses]
class = "bus"
fuel = "diesel"
vehicles = [100, 100, 100]
purchase_rate = 0.5
km_per_year = 1e6
life_years = 2
"""
# The ages 0, 1 and 2 hold 150, 100 and 100 buses in 2021, and 175, 150 and 100 in 2022.


@pytest.fixture
def plan(tmp_path):
    return lambda text="", fleet=FLEET: ("forecast", write(tmp_path / "f.toml", fleet, text))


@pytest.mark.slow
def test_ulaanbaatar_grows_as_published_and_conserves_vehicles():
    result = study("forecast", "--example")
    assert 3.7 <= result["growth"] <= 4.5
    assert result["scenarios"]["baseline"]["years"][0]["vehicles"] == approx(325_825)
    for scenario in result["scenarios"].values():
        assert scenario["vehicles"] == approx(result["vehicles"])
        for before, after in pairwise(scenario["years"]):
            change = after["bought"] - after["scrapped"] - after["retired"]
            assert after["vehicles"] == approx(before["vehicles"] + change, rel=1e-12)
    change = {name: each["change_percent"]["nox"] for name, each in result["scenarios"].items()}
    assert change["euro_for_all"] < change["euro_under_ten"] < 0


@pytest.mark.parametrize(
    ("measure", "vehicles", "nox"),
    [
        ("", 425, 4250),
        ("standard = [{ from_year = 2021, g_per_km.nox = 2 }]", 425, 850),
        ("standard = [{ from_year = 2021, g_per_km.nox = 99 }]", 425, 4250),
        ("standard = [{ from_year = 2023, g_per_km.nox = 2 }]", 425, 4250),
        ("standard = [{ from_year = 2020, g_per_km.nox = 2, under_age = 2 }]", 425, 1650),
        ("standard = [{ from_year = 2022, g_per_km.nox = 2, new_only = true }]", 425, 2850),
        ("scrappage = [{ from_year = 2022, from_age = 2, replaced = false }]", 325, 3250),
        ("scrappage = [{ from_year = 2021, from_age = 2 }]", 425, 4250),
        (
            "additive = [{ from_year = 2021, share = 0.3, change_percent.diesel.nox = -20 }]",
            425,
            3995,
        ),
        ("electrification = [{ from_year = 2021, full_year = 2022, share = 1 }]", 425, 1750),
    ],
)
def test_each_measure_by_hand(plan, measure, vehicles, nox):
    outcome = study(*plan(f"[scenarios.x]\n{measure}"))["scenarios"]["x"]
    assert (outcome["vehicles"], outcome["tonnes_per_year"]["nox"]) == approx((vehicles, nox))


def test_only_the_latest_sulphur_step_counts(plan):
    steps = "{ from_year = 2021, ppm.diesel = 500 }, { from_year = 2022, ppm.diesel = 50 }"
    outcome = study(*plan(f"[scenarios.x]\nsulphur = [{steps}]"))["scenarios"]["x"]
    assert outcome["change_percent"]["so2"] == approx(-95)


def test_factors_follow_age(plan):
    fleet = FLEET.replace("npi-hebron", "tehran-1997").replace('"bus"', '"car"')
    fleet = fleet.replace('"diesel"', '"petrol"').replace("[0, 1, 2]", "[0, 10, 20]")
    first = study(*plan(fleet=fleet))["scenarios"]["baseline"]["years"][0]
    assert first["tonnes_per_year"]["co"] == approx(100 * (26.4 + 59.5 + 111.4))


def test_stages_follow_model_years_and_electric_vehicles_still_wear(plan):
    fleet = FLEET.replace('factors = "npi-hebron"', "euro_from = { 3 = 2000, 6 = 2020 }")
    text = "[scenarios.x]\nelectrification = [{ from_year = 2021, share = 1 }]"
    result = study(*plan(text, fleet))
    euro_6 = study(
        "factors", "get", "emep-2019", "bus", "nox", "--speed=30", "--euro=6", "--fuel=diesel"
    )
    assert result["tonnes_per_year"]["nox"] == approx(425 * euro_6["g_per_km"])
    change = result["scenarios"]["x"]["change_percent"]
    assert change["nox"] == approx(-100 * 325 / 425) and -10 < change["pm10"] < 0


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"bus"', '"buss"', "fleet.buses: npi-hebron has no class 'buss'"),
        ('"diesel"', '"steam"', "has no steam bus"),
        ("[100, 100, 100]", "[100, -1, 100]", "fleet.buses.vehicles[2]"),
        ("[100, 100, 100]", "[100, 100]", "2 numbers for 3 age_bands"),
        ("[100, 100, 100]", "[50, 20, 20]\ntotal = 300", "add up to 90"),
    ],
)
def test_refusals_name_the_place(plan, old, new, words):
    assert words in refusal(*plan(fleet=FLEET.replace(old, new)))
