import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.models.emissions import EmissionModel, load_factor_set


def cars(shares, name="emep-2019"):
    return EmissionModel(load_factor_set(name), {"car": shares})


def share(model, **traits):
    return sum(
        member.share
        for member in model.members("car")
        if all(getattr(member.vehicle, trait) == value for trait, value in traits.items())
    )


@given(st.integers(0, 100), st.integers(0, 100))
def test_separate_traits_are_both_met(diesel, old):
    model = cars({"diesel": diesel, "petrol": 100 - diesel, "euro0": old, "euro6d": 100 - old})
    assert share(model, fuel="diesel") == pytest.approx(diesel / 100)
    assert share(model, euro="0") == pytest.approx(old / 100)
    assert share(model, fuel="diesel", euro="0") == pytest.approx(diesel * old / 10_000)


def test_traits_that_go_together_in_the_set_are_both_met():
    shares = {"lpg": 0.3, "petrol": 0.7, "age_4_10": 0.5, "age_10_20": 0.5}
    model = cars(shares, "ulaanbaatar-2018")
    assert share(model, fuel="lpg") == pytest.approx(0.3)
    assert share(model, fuel="petrol", age_years=(4, 10)) == pytest.approx(0.2)


def test_what_is_left_open_keeps_the_default_proportions():
    assert share(cars({"diesel": 1}), euro="5") == pytest.approx(0.27)


def test_kinds_outside_the_default_fleet_take_its_proportions_too():
    assert share(cars({"euro0": 1}), fuel="diesel") == pytest.approx(0.45)
    large = cars({"large_car": 1}, "ulaanbaatar-2018")
    assert [member.share for member in large.members("car")] == pytest.approx([0.25] * 4)


def test_one_list_of_kinds():
    model = cars({"diesel-euro5": 0.3, "petrol": 0.6, "electric": 0.1})
    assert share(model, fuel="diesel") == share(model, fuel="diesel", euro="5")
    assert share(model, fuel="diesel") == pytest.approx(0.3)
    assert share(model, fuel="electric") == pytest.approx(0.1)


def test_euro_shares_are_of_the_vehicles_that_have_a_stage():
    half = cars({"petrol": 0.5, "electric": 0.5, "euro4": 1}).rates("car", 30).g_per_km
    whole = cars({"petrol-euro4": 1}).rates("car", 30).g_per_km
    assert half["nox"] == pytest.approx(whole["nox"] / 2)


def test_unknown_vehicles_follow_the_sites_cars_unless_given_their_own_mix():
    factor_set = load_factor_set("npi-hebron")
    fleet = {"car": {"lpg": 1}}
    assert EmissionModel(factor_set, fleet).rates("unknown", 30).g_per_km["co"] == 6.16
    fleet["unknown"] = {"petrol": 1}
    assert EmissionModel(factor_set, fleet).rates("unknown", 30).g_per_km["co"] == 5.55


def test_the_version_follows_the_mix_and_not_how_it_is_written():
    version = cars({"petrol": 0.7, "diesel": 0.3}).version
    assert cars({"Diesel": 30, "petrol": 70}).version == version
    assert cars({"petrol": 0.701, "diesel": 0.299}).version != version


@pytest.mark.parametrize(
    ("name", "fleet", "message"),
    [
        ("emep-2019", {"cars": {}}, "no class 'cars'; did you mean 'car'"),
        ("emep-2019", {"car": {"deisel": 1}}, "fleet.car in emep-2019: .*did you mean 'diesel'"),
        ("emep-2019", {"car": {"euro7": 1}}, "unknown key 'euro7'; choose from euro0, euro1"),
        ("emep-2019", {"car": {"euro6d-temp": 1}}, "did you mean 'euro6d_temp'"),
        ("emep-2019", {"car": {"petrol": 0.6, "diesel": 0.3}}, r"by fuel \(.*\) add up to 0.9,"),
        ("emep-2019", {"car": {"petrol": 0.5, "euro4": 0.5}}, r"by euro \(euro4\) add up to 0.5"),
        ("emep-2019", {"car": {"petrol": 1.5, "diesel": -0.5}}, "diesel must be zero or more"),
        ("emep-2019", {"car": {"petrol": math.nan}}, "petrol must be zero or more"),
        ("emep-2019", {"car": {"petrol": 0.5, "Petrol": 0.5}}, "the same vehicles twice"),
        ("emep-2019", {"car": {"electric-euro4": 1}}, "no vehicle that is electric and euro4"),
        ("emep-2019", {"bicycle": {"electric": 1}}, "emits nothing"),
        ("tehran-1997", {"car": {"age_0_5": 1}}, "choose from age_0_10, age_10_20, age_20_plus"),
        ("ulaanbaatar-2018", {"car": {"lpg": 1, "age_20_plus": 1}}, "no mix"),
        (
            "ulaanbaatar-2018",
            {"car": {"lpg": 0.8, "petrol": 0.2, "age_4_10": 0.5, "age_20_plus": 0.5}},
            "no mix",
        ),
    ],
)
def test_mistakes(name, fleet, message):
    with pytest.raises(KerbwatchError, match=message):
        EmissionModel(load_factor_set(name), fleet)
