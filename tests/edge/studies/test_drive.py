from datetime import UTC, datetime

import numpy as np
import pytest
from pytest import approx

from tests.support.studies import refusal, says, study, write

MODES = ("idle", "accelerating", "decelerating", "steady")
# 20 s at rest, 10 s speeding up, 60 s at 36 km/h and 10 s braking: 700 m.
TIMES, SPEEDS = (0, 20, 30, 90, 100), (0, 0, 36, 36, 0)


def speeds(step_s=1.0):
    seconds = np.arange(0, 100 + step_s / 2, step_s)
    return zip(seconds.tolist(), np.interp(seconds, TIMES, SPEEDS).tolist(), strict=True)


def shares(result):
    return [result[f"{mode}_percent"] for mode in MODES]


def test_tehrans_published_means_and_correlations():
    result = study("drive", "--example")
    assert [result["speed_overall_kmh"], *shares(result)] == approx(
        [25.3, 16.5, 18.4, 18.1, 47.0], abs=0.05
    )
    assert list(result["correlation_with_speed"].values()) == approx(
        [-0.61, -0.30, -0.35, 0.80], abs=0.005
    )
    assert [len(result["clusters"]), sum(len(each["runs"]) for each in result["clusters"])] == [
        4,
        63,
    ]


@pytest.mark.parametrize(
    "lines",
    [
        ["time_s,speed_kmh", *(f"{t},{v}" for t, v in speeds(0.5))],
        ["Test Time (secs)\tTarget Speed, mph", *(f"{t}\t{v / 1.609344}" for t, v in speeds())],
        ["cycSecs,cycMps,cycGrade", *(f"{t},{v / 3.6},0" for t, v in speeds())],
        [
            "Timestamp(ms),Engine Speed,Vehicle Speed[km/h]",
            *(f"{t * 1e3},800,{v}" for t, v in speeds(0.1)),
        ],
        [
            "time,speed",
            *(f"2024-05-13 08:{int(t) // 60:02}:{int(t) % 60:02},{v}" for t, v in speeds()),
        ],
        ["clock,speed", *(f"08:{int(t) // 60:02}:{int(t) % 60:02},{v}" for t, v in speeds())],
        [f"{t},{v}" for t, v in speeds()],
    ],
)
def test_one_drive_as_different_loggers_write_it(tmp_path, lines):
    result = study("drive", write(tmp_path / "t.csv", *lines))
    assert shares(result) == approx([20, 10, 10, 60], abs=1.1)
    assert result["runs"][0]["distance_km"] == approx(0.7, rel=0.005)


def test_the_thresholds_are_inclusive(tmp_path):
    path = write(tmp_path / "t.csv", "speed", "0", "1.5", "3.0", "4.4", "2.9")
    assert shares(study("drive", path, "--step", 1)) == [25, 25, 25, 25]
    assert "--step" in refusal("drive", path)


@pytest.mark.parametrize("with_speed", [False, True])
def test_gpx_with_a_pause(tmp_path, with_speed):
    points, metres, before = [], 0.0, 0.0
    for t, v in speeds():
        metres, before = metres + (v + before) / 7.2, v
        moment = datetime.fromtimestamp(1.7e9 + t + 600 * (t > 60), UTC).isoformat()
        extension = f"<extensions><speed>{v / 3.6}</speed></extensions>" * with_speed
        points.append(
            f'<trkpt lat="{metres / 111_195}" lon="9"><time>{moment}</time>{extension}</trkpt>'
        )
    start = '<gpx xmlns="http://www.topografix.com/GPX/1/1"><trk><trkseg>'
    result = study("drive", write(tmp_path / "t.gpx", start, *points, "</trkseg></trk></gpx>"))
    assert shares(result) == approx([20, 10, 10, 60], abs=2)
    assert says(result, "1 gaps of 60") and says(result, "from positions") != with_speed
    assert "not valid GPX" in refusal("drive", write(tmp_path / "t.gpx", start))


def test_the_middle_run_stands_for_each_cluster(tmp_path):
    header = "run,speed_overall_kmh," + ",".join(f"{mode}_percent" for mode in MODES)
    jams = [f"jam{n},{10 + n},{40 - n},15,15,{30 + n}" for n in range(3)]
    free = [f"free{n},{70 + n},{4 - n},8,8,{80 + n}" for n in range(5)]
    result = study("drive", write(tmp_path / "r.csv", header, *free, *jams), "--clusters", 2)
    assert [(c["representative"], len(c["runs"])) for c in result["clusters"]] == [
        ("jam1", 3),
        ("free2", 5),
    ]
    assert "line 2: the shares add up to 90" in refusal(
        "drive", write(tmp_path / "r.csv", header, "a,9,60,10,10,10")
    )


def test_refusals_name_the_row(tmp_path):
    assert "line 3" in refusal("drive", write(tmp_path / "t.csv", "time,speed", "0,1", "1,-5"))
    lines = ["time,speed", "0,1", "2,1", "1,1"]
    assert "line 4: time runs backwards" in refusal("drive", write(tmp_path / "t.csv", *lines))


# The phone apps' logs below hold one journey: 60 s at 10 m/s, due north.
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
