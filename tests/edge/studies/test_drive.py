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
