"""`factors import`, and the shipped curves against the guidebook's formula."""

import csv

import numpy as np
import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.models.emissions import EmissionModel, load_factor_set
from tests.support import needs

SEGMENTS = {
    ("car", None): "Medium",
    ("van", "n1_i"): "N1-I",
    ("van", "n1_ii"): "N1-II",
    ("van", "n1_iii"): "N1-III",
    ("bus", None): "Urban Buses Standard 15 - 18 t",
    ("rigid_truck", "up_to_7t5"): "Rigid <=7.5 t",
    ("rigid_truck", "14_to_20t"): "Rigid 14 - 20 t",
    ("rigid_truck", "20_to_26t"): "Rigid 20 - 26 t",
    ("articulated_truck", None): "Articulated 34 - 40 t",
    ("motorcycle", "under_250cc"): "Motorcycles 4-stroke <250 cc",
    ("motorcycle", "from_250cc"): "Motorcycles 4-stroke 250 - 750 cc",
}
STAGES = {"0": ["ECE 15/04", "PRE"], "1": ["I"], "2": ["II"], "3": ["III"], "4": ["IV"]}
STAGES |= {"5": ["V"], "6": ["VI A/B/C"], "6d_temp": ["VI D-TEMP"], "6d": ["VI D", "VI D/E"]}


@pytest.fixture
def exhaust():
    return needs.shared_file("emission/emep_hot_exhaust.csv")


@pytest.fixture
def wear():
    return needs.shared_file("emission/wear_tier2.csv")


def rates(vehicle_class, key, speed):
    model = EmissionModel(load_factor_set("emep-2019"), {vehicle_class: {key: 1}})
    return model.rates(vehicle_class, speed).g_per_km


@pytest.mark.slow
def test_the_shipped_set_is_a_fresh_import(factors, exhaust, wear, tmp_path):
    output = tmp_path / "emep-2019.toml"
    report = factors("import", exhaust, "--wear", wear, "--output", output, "--json").document
    assert report["checked"] == 1230
    assert report["worst_relative_error"] < 1e-12
    assert load_factor_set(str(output)) == load_factor_set("emep-2019")


def shipped_curves_with_their_rows(exhaust):
    key_columns = ("segment", "fuel", "euro", "technology", "pollutant", "mode")
    rows = csv.DictReader(exhaust.read_text().splitlines())
    table = {tuple(row[column] for column in key_columns): row for row in rows}
    for name, category in load_factor_set("emep-2019").categories.items():
        for vehicle in (vehicle for vehicle in category.vehicles if not vehicle.no_exhaust):
            theirs = {"co": "CO", "nox": "NOx", "voc": "VOC", "pm10": "PM_exhaust"}
            curves = {theirs[pollutant]: curve for pollutant, curve in vehicle.g_per_km.items()}
            for pollutant, curve in {**curves, "EC": vehicle.energy_mj_per_km}.items():
                keys = (
                    (SEGMENTS[name, vehicle.model], vehicle.fuel, euro, technology, pollutant, "")
                    for euro in STAGES[vehicle.euro]
                    for technology in ((vehicle.technology or "").upper(), "PFI", "DPF", "DPF+SCR")
                )
                yield curve, next(table[key] for key in keys if key in table)


def test_curves_follow_the_formula_between_their_points_and_skip_its_poles(exhaust):
    with_pole = checked = 0
    for curve, row in shipped_curves_with_their_rows(exhaust):
        c = {key: float(row[key]) for key in list(row)[8:]}
        assert curve.range_kmh == (c["vmin_kmh"], c["vmax_kmh"])
        assert curve.at(c["check_speed_kmh"]) == pytest.approx(c["check_value"], rel=0.005)
        v = np.arange(c["vmin_kmh"], c["vmax_kmh"], 0.07)
        below = c["epsilon"] * v**2 + c["zita"] * v + c["hta"]
        above = c["alpha"] * v**2 + c["beta"] * v + c["gamma"] + c["delta"] / v
        exact = np.maximum(above / below * (1 - c["reduction_factor"]), 0)
        shipped = np.interp(v, curve.speeds_kmh, curve.values)
        regular = np.ones(len(v), bool)
        for pole in v[1:][below[1:] * below[:-1] < 0]:
            regular = abs(v - pole) > 1.3
            assert np.ptp(shipped[~regular]) < 0.35 * shipped[~regular].max()
            with_pole += 1
        allowed = 0.005 * exact + 2e-4 * exact[regular].max()
        assert (abs(shipped - exact) <= allowed)[regular].all(), row
        checked += 1
    assert (checked, with_pole) == (670, 4)


@pytest.mark.parametrize(
    ("speed", "tyre", "brake"), [(20, 1.39, 1.67), (60, 1.1956, 1.13), (120, 0.902, 0.185)]
)
def test_an_electric_vehicle_emits_wear_alone(speed, tyre, brake):
    assert rates("car", "electric", speed) == pytest.approx(
        {"co": 0, "nox": 0, "voc": 0, "co2": 0}
        | {"pm10": 0.0107 * 0.6 * tyre + 0.0075 * 0.98 * brake + 0.015 * 0.5}
        | {"pm25": 0.0107 * 0.42 * tyre + 0.0075 * 0.39 * brake + 0.015 * 0.27},
        rel=1e-3,
    )
    tyres, brakes = 5 / 2 * (1.41 + 1.38 / 2) * 0.0107, 3.13 * (1 + 0.79 / 2) * 0.0075
    assert rates("articulated_truck", "electric", speed)["pm10"] == pytest.approx(
        tyres * 0.6 * tyre + brakes * 0.98 * brake + 0.076 * 0.5, rel=1e-3
    )


def test_exhaust_pm_counts_in_both_sizes_and_energy_becomes_co2(exhaust):
    checks = {
        row["pollutant"]: float(row["check_value"])
        for row in csv.DictReader(exhaust.read_text().splitlines())
        if (row["segment"], row["fuel"], row["euro"]) == ("Medium", "diesel", "II")
    }
    diesel, wear_alone = rates("car", "diesel-euro2", 15), rates("car", "electric", 15)
    assert diesel["co2"] == pytest.approx(checks["EC"] * 74.1, rel=0.005)
    for size in ("pm10", "pm25"):
        assert diesel[size] - wear_alone[size] == pytest.approx(checks["PM_exhaust"], rel=0.005)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("50.72608173478496", "50.8", "line 2: the coefficients give 50.72608 at 15 km/h"),
        ("CO,,,10.0,130.0", "CO,,,0,130.0", "line 2: vmin_kmh must be above 0"),
        ("0.781285089353128", "", "line 2, column .gamma.: a number is needed"),
        (",zita,", ",z,", "no column 'zita'"),
        ("Medium,II,,CO", "Small,II,,CO", "no row for Medium, petrol, II, CO"),
        ("Medium,PRE,,CO", "Medium,II,,CO", "a second, different row for Medium, petrol, II, CO"),
    ],
)
def test_a_faulty_table_writes_nothing(factors, exhaust, tmp_path, old, new, message):
    table = tmp_path / "table.csv"
    table.write_text(exhaust.read_text().replace(old, new, 1))
    with pytest.raises(KerbwatchError, match=message):
        factors("import", table, "--output", tmp_path / "set.toml")
    assert list(tmp_path.iterdir()) == [table]


def test_a_wear_table_that_lacks_a_row(factors, exhaust, wear, tmp_path):
    table = tmp_path / "wear.csv"
    table.write_text(wear.read_text().replace("brake,motorcycle", "brake,moped"))
    with pytest.raises(KerbwatchError, match="tyre, brake and road for motorcycle"):
        factors("import", exhaust, "--wear", table, "--output", tmp_path / "set.toml")
