import pytest

from kerbwatch.core.errors import KerbwatchError


def get(factors, line):
    return factors("get", *line.split(), "--json")


@pytest.mark.parametrize(
    ("line", "g_per_km"),
    [
        ("tehran-1997 car co --speed 30 --age 5", 26.4),
        ("tehran-1997 Car CO --speed 30 --age 10", 59.5),
        ("npi-hebron van PM --speed 30 --fuel Gasoline", 0.031),
        ("ulaanbaatar-2018 small_car nox --speed 32.5 --fuel lpg", 0.12),
        ("ulaanbaatar-2018 large_truck nox --speed 30 --age 5", (1.13 + 1.37) / 2 * 15.7),
    ],
)
def test_get(factors, line, g_per_km):
    result = get(factors, line)
    assert result.document["g_per_km"] == pytest.approx(g_per_km)
    assert (result.document["speed_clamped"], result.stderr) == (False, "")
    assert f"{g_per_km:.4g}" in factors("get", *line.split()).stdout


@pytest.mark.parametrize(("euro", "g_per_km"), [("4", 0.637), ("IV", 0.637), ("6d-TEMP", 0.067)])
def test_get_by_euro_stage(factors, euro, g_per_km):
    result = get(factors, f"emep-2019 car nox --speed 30 --fuel diesel --euro {euro}")
    assert result.document["g_per_km"] == pytest.approx(g_per_km, rel=0.01)


def test_get_says_what_it_clamped_or_ignored(factors):
    result = get(factors, "tehran-1997 car co --speed 100 --age 5 --euro 3")
    assert result.document["g_per_km"] == pytest.approx(1242 / 74 - 15)
    assert (result.document["speed_clamped"], result.document["ignored"]) == (True, ["euro"])
    assert "outside the valid 14 to 74 km/h" in result.stderr
    assert "--euro has no effect" in result.stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("tehran-1997 motorcycle voc --speed 30", "no voc for motorcycle, only co, nox"),
        ("tehran-1997 buss co --speed 30", "did you mean 'bus'"),
        ("tehran-1997 car co --speed -1", "0 km/h or more"),
        ("tehran-1997 car co --speed nan", "0 km/h or more"),
        ("tehran-1997 car co --speed 30 --age -1", "--age must be 0 or more"),
        ("tehran-1997 car co --speed 30 --fuel diesel", "no factors for diesel, only for petrol"),
        ("emep-2019 motorcycle co --speed 30 --euro 6", "no factors for euro6, only for euro0"),
        ("emep-2019 car co --speed 30 --euro 6 --fuel electric", "no vehicle is electric and"),
        ("ulaanbaatar-2018 bus nox --speed 30 --age 15", "only for age_0_4, age_4_10"),
    ],
)
def test_get_refuses(factors, line, message):
    with pytest.raises(KerbwatchError, match=message):
        get(factors, line)


def test_list(factors):
    names = [found["name"] for found in factors("list", "--json").document["sets"]]
    assert names == ["emep-2019", "npi-hebron", "tehran-1997", "ulaanbaatar-2018"]
    assert "co nox voc so2" in factors("list").stdout


def test_show(factors):
    document = factors("show", "tehran-1997", "--json").document
    car = document["classes"]["car"]
    assert car["fleet"]["age"] == {"age_0_10": 0.44, "age_10_20": 0.36, "age_20_plus": 0.2}
    assert car["curves"]["co"]["valid_kmh"] == [14, 74]
    by_speed = dict(zip(document["speeds_kmh"], car["curves"]["co"]["g_per_km"], strict=True))
    assert (by_speed[10], by_speed[30]) == (None, pytest.approx(55.316))
    text = factors("show", "tehran-1997", "car").stdout
    assert all(part in text for part in ("JICA", "age_0_10 44", "14 to 74", "55.32"))
