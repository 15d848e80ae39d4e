"""Speed logs laid out as phone apps write them. The journey is 60 s at 10 m/s, due north."""

import pytest
from pytest import approx

from tests.support.studies import refusal, says, study, write

STEPS = [(second, 51 + second * 10 / 111_195) for second in range(60)]


def kmh(path, *lines):
    return study("drive", write(path, *lines))["speed_overall_kmh"]


@pytest.mark.parametrize(("obd", "expected"), [("38", 38), ("-", 36)])
def test_torque_gives_the_vehicles_speed_or_else_the_receivers(tmp_path, obd, expected):
    header = (
        "GPS Time, Device Time, Longitude, Latitude,GPS Speed (Meters/second),"
        "Average trip speed(whilst moving only)(km/h),Speed (OBD)(km/h)"
    )
    rows = (
        f"Fri May 22 07:00:{s:02} EDT 2015,22-May-2015 07:00:{s:02}.730,0.1,51,10.0,5,{obd}"
        for s in range(60)
    )
    assert kmh(tmp_path / "trackLog.csv", header, *rows) == approx(expected)


def test_car_scanner_has_a_row_for_each_reading(tmp_path):
    header = '"SECONDS";"PID";"VALUE";"UNITS";'
    readings = (
        '"Speed (GPS)";"7";"km/h"',
        '"Engine RPM";"900";"rpm"',
        '"Vehicle speed";"25";"mph"',
    )
    rows = [f'"{30189.25 + s}";{reading};' for s in range(60) for reading in readings]
    path = tmp_path / "log.csv"
    assert kmh(path, header, *rows) == approx(40.2336)
    assert study("drive", path, "--where", "PID=Speed (GPS)")["speed_overall_kmh"] == approx(7)
    assert "'rpm' is not a unit of speed" in refusal("drive", path, "--where", "PID=Engine RPM")


@pytest.mark.parametrize(("speed", "unit"), [(10, "m/s"), (36, "km/h"), (22.369, "mph")])
def test_positions_show_an_unstated_unit(tmp_path, speed, unit):
    rows = (f"2024-03-19T23:12:{s:02}.600Z,{lat:.7f},0.1,{speed}" for s, lat in STEPS)
    path = write(tmp_path / "log.csv", "time,lat,lon,speed", *rows)
    result = study("drive", path)
    assert result["speed_overall_kmh"] == approx(36, abs=0.01)
    assert says(result, f"speeds to be in {unit}")
    assert study("drive", path, "--unit", "speed=km/h")["speed_overall_kmh"] == approx(speed)


@pytest.mark.parametrize("speed", ["10", "36", "\n<value>10</value>"])
def test_gpx_speeds_in_extensions(tmp_path, speed):
    points = (
        f'<trkpt lat="{lat:.7f}" lon="0.1"><time>2025-02-19T09:17:{s:02}Z</time>'
        f"<extensions><app:speed>{speed}</app:speed></extensions></trkpt>"
        for s, lat in STEPS
    )
    lines = '<gpx xmlns:app="urn:app"><trk><trkseg>', *points, "</trkseg></trk></gpx>"
    assert kmh(tmp_path / "track.gpx", *lines) == approx(36, abs=0.1)


def test_times_as_a_spreadsheets_day_numbers(tmp_path):
    rows = (f"{45364.5 + s / 86400:.9f},36" for s in range(61))
    [run] = study("drive", write(tmp_path / "log.csv", "time,speed", *rows))["runs"]
    assert (run["minutes"], run["distance_km"]) == approx((1, 0.6))


@pytest.mark.parametrize("encoding", ["cp949", "utf-16", "utf-8-sig"])
def test_gpx_in_any_encoding(tmp_path, encoding):
    points = "".join(
        f'<trkpt lat="{lat:.7f}" lon="0.1"><time>2025-02-19T09:17:{s:02}Z</time></trkpt>'
        for s, lat in STEPS
    )
    track = f"<gpx><trk><name>서울</name><trkseg>{points}</trkseg></trk></gpx>"
    path = tmp_path / "track.gpx"
    path.write_text(f'<?xml version="1.0" encoding="{encoding}"?>{track}', encoding)
    assert study("drive", path)["speed_overall_kmh"] == approx(36, abs=0.1)
