"""The studies' own figures, and publishers' files as they are downloaded."""

import csv
import json
from collections import defaultdict
from datetime import date
from statistics import fmean

from pytest import approx

from kerbwatch.studies.data import study_file
from tests.support.needs import shared_file
from tests.support.studies import says, study


def rows_of(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file, skipinitialspace=True))


def test_ulaanbaatar_by_the_stated_assumptions():
    result = study(
        *("inventory", study_file("ulaanbaatar-census.csv"), "--factors", "ulaanbaatar-2018"),
        *("--speeds", study_file("ulaanbaatar-speeds.csv"), "--days", "weekday=262,weekend=103"),
    )
    assert result["vehicles_per_year"] == approx(470.2e6, abs=0.05e6)
    assert result["tonnes_per_year"] == approx({"nox": 1527, "pm10": 110}, rel=0.005)
    assert result["incomplete"] == {"pm10": ["small_car"]}
    assert result["classes"]["small_car"]["tonnes_per_year"]["pm10"] is None

    nox = result["tonnes_per_year"]["nox"]
    ages = [age for each in result["classes"].values() for age in each["ages"].values()]
    hours = result["kg_per_hour"]
    assert sum(age["nox"] for age in ages) == approx(nox)
    assert sum(link["tonnes_per_year"]["nox"] for link in result["links"]) == approx(nox)
    assert 262 * sum(hours["weekday"]["nox"]) + 103 * sum(hours["weekend"]["nox"]) == approx(
        nox * 1e3
    )


def test_hebrons_private_diesels():
    first = study("inventory", "--example", "hebron")["rows"][0]
    assert (first["name"], round(first["kg_per_year"]["co"], 1)) == ("private diesel", 27.5)


def test_dft_counts_unedited(tmp_path):
    path = shared_file("traffic/dft_rawcount_perth_kinross.csv")
    result = study("inventory", path, "--geojson", tmp_path / "links.geojson")
    links = {link["link"]: link for link in result["links"]}
    rows = [
        r
        for r in rows_of(path)
        if (r["count_point_id"], r["direction_of_travel"]) == ("80058", "S")
    ]
    in_twelve_hours = sum(int(row["all_motor_vehicles"]) + int(row["pedal_cycles"]) for row in rows)
    assert links["80058 S"]["vehicles_per_year"] == approx(in_twelve_hours / 0.79 * 365, abs=1)
    assert links["80058 S"]["coverage"] == approx(0.5 * 262 / 365)
    assert links["990552 E"]["tonnes_per_year"]["nox"] is None
    assert says(result, "have no length") and says(result, "50 km/h is assumed")
    # This road ran east and west until 2007, and north and south in 2008.
    assert {name for name in links if name.startswith("10768")} == {"10768 N", "10768 S"}
    first = json.loads((tmp_path / "links.geojson").read_text())["features"][0]
    assert first["geometry"] == {"type": "Point", "coordinates": [-3.65555257, 56.31901538]}


def test_webtris_counts_unedited():
    path = shared_file("traffic/webtris_A1_south_2022_15min.csv")
    quarters = defaultdict(list)
    for row in rows_of(path):
        if row["Total Carriageway Flow"]:
            days = 103 if date.fromisoformat(row["Local Date"]).weekday() > 4 else 262
            quarters[days, row["Local Time"][:2]].append(int(row["Total Carriageway Flow"]))
    result = study("inventory", path, "--length-km", 2)
    expected = sum(days * 4 * fmean(counts) for (days, _), counts in quarters.items())
    assert result["vehicles_per_year"] == approx(expected, rel=0.005)
    assert result["vehicle_km_per_year"] == approx(2 * result["vehicles_per_year"])
    assert says(result, "161 rows") and not says(result, "is assumed")


def test_a_radars_log_of_single_vehicles():
    path = shared_file("traffic/moers_radar_per_vehicle_2016.txt")
    columns = ("speed=3", "vehicle_length=4", "direction=5")
    result = study("inventory", path, *(f"--column={column}" for column in columns))
    by_direction = {link["link"][-1]: link["vehicles_per_year"] for link in result["links"]}
    assert by_direction["1"] / by_direction["0"] == approx(8349 / 5803, rel=0.05)
    lorries = result["classes"]["articulated_truck"]["vehicles_per_year"]
    assert lorries / result["vehicles_per_year"] == approx(113 / 14152, rel=0.25)
