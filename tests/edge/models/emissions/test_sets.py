"""The built-in sets against figures printed in, or worked by hand from, their sources."""

import csv
import subprocess
import sys
from collections import Counter, defaultdict
from statistics import mean

import pytest

from kerbwatch.core.vehicles import VEHICLE_CLASSES
from kerbwatch.models.emissions import BUILT_IN_SETS, EmissionModel, load_factor_set
from kerbwatch.models.emissions.factor_set import write_factor_set
from tests.support import needs


def model(name, **fleet):
    return EmissionModel(load_factor_set(name), fleet)


@pytest.mark.parametrize("name", BUILT_IN_SETS)
def test_every_class_has_factors_that_are_never_negative(name):
    built = model(name)
    assert built.version.startswith(f"{name}@")
    assert built.depends_on_speed == (name != "npi-hebron")
    for speed in range(0, 260, 7):
        for vehicle_class in VEHICLE_CLASSES:
            rates = built.rates(vehicle_class, speed).g_per_km
            assert min(rates.values()) >= 0
            assert (rates["nox"] > 0) == (vehicle_class != "bicycle")
        assert built.rates("bicycle", speed) == (dict.fromkeys(built.pollutants, 0), False)
        assert built.rates("unknown", speed) == built.rates("car", speed)


@pytest.mark.parametrize("name", BUILT_IN_SETS)
def test_a_written_set_reads_back_the_same(name, tmp_path):
    write_factor_set(load_factor_set(name), tmp_path / "copy.toml")
    assert load_factor_set("copy.toml", tmp_path) == load_factor_set(name)


@pytest.mark.parametrize(
    ("vehicle_class", "key", "pollutant", "expected"),
    [
        ("car", "age_0_10", "co", 26.4),
        ("car", "age_10_20", "co", 59.5),
        ("car", None, "co", 0.44 * 26.4 + 0.36 * 59.5 + 0.20 * 111.4),
        ("car", "age_20_plus", "nox", 0.5045 - 0.4101 + 0.28899),
        ("car", "age_10_20", "voc", 36.303 * 0.15091),
        ("car", "age_0_10", "so2", (0.1759 - 0.12792 + 0.03339) * 0.73 * 0.1 * 20),
        ("bus", "age_0_10", "nox", (1.583 - 1.2003 + 0.36972) * 10),
        ("minibus", "age_0_10", "nox", (1.583 - 1.2003 + 0.36972) * 3),
        ("van", "age_10_20", "nox", (1.107 - 0.957 + 0.29142) * 1.2),
        ("rigid_truck", "age_20_plus", "so2", (0.1008 - 0.08685 + 0.024327) * 8 * 0.86 * 20),
    ],
)
def test_tehran_at_30_kmh(vehicle_class, key, pollutant, expected):
    built = model("tehran-1997", **{vehicle_class: {key: 1} if key else {}})
    assert built.rates(vehicle_class, 30).g_per_km[pollutant] == pytest.approx(expected, rel=1e-4)


def test_speeds_outside_the_range_are_clamped_and_flagged():
    built = model("tehran-1997")
    for outside, end in ((0, 14), (13.9, 14), (74.1, 74), (120, 74)):
        assert built.rates("car", outside) == (built.rates("car", end).g_per_km, True)
        assert not built.rates("car", end).speed_clamped


def test_what_a_set_lacks_is_absent():
    assert model("tehran-1997").pollutants == ("co", "nox", "voc", "so2")
    assert model("tehran-1997").rates("motorcycle", 99) == ({"co": 23.6, "nox": 0.4}, False)
    partly_measured = model("ulaanbaatar-2018", car={"small_car": 0.8, "large_car": 0.2})
    assert list(partly_measured.rates("car", 30).g_per_km) == ["nox"]
    assert list(partly_measured.rates("van", 30).g_per_km) == ["nox", "pm10"]


def test_hebron():
    built = model("npi-hebron", car={"petrol": 110 / 144, "diesel": 34 / 144})
    assert built.rates("car", 5).g_per_km["co"] * 144 == pytest.approx(110 * 5.55 + 34 * 0.352)
    assert built.rates("articulated_truck", 200).g_per_km["nox"] == 11.9
    assert built.rates("van", 50).g_per_km["pm10"] == pytest.approx(0.193)


def test_ulaanbaatar_census_gives_the_yearly_totals():
    def rows(name):
        text = needs.shared_file(f"studies/ulaanbaatar-{name}.csv").read_text()
        return csv.DictReader(text.splitlines())

    speeds, tonnes, built = defaultdict(list), Counter(), model("ulaanbaatar-2018")
    for row in rows("speeds"):
        speeds[row["link"]].append(float(row["speed_kmh"] or "nan"))
    for row in rows("census"):
        speed = mean(v for v in speeds[row.pop("link")] if v == v)
        km = float(row.pop("length_km")) * {"weekday": 262, "weekend": 103}[row.pop("day")]
        for category, count in row.items():
            for pollutant, grams in built.rates(category, speed).g_per_km.items():
                tonnes[pollutant] += grams * float(count) * km / 1e6
    assert tonnes == pytest.approx({"nox": 1527, "pm10": 110}, rel=0.005)


def test_the_live_path_loads_no_table_reader():
    heavy = {"numpy", "kerbwatch.files.tables"}
    code = f"import sys, kerbwatch.models.emissions; print({heavy} & {{*sys.modules}})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
