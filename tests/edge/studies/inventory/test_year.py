"""From counted hours and days to a year."""

import json

from pytest import approx

from tests.support.edge import START, StoredEdge, message, record
from tests.support.studies import refusal, says, study, write


def vehicles(tmp_path, lines, *options):
    return study("inventory", write(tmp_path / "c.csv", *lines), *options)["vehicles_per_year"]


def test_friday_as_the_rest_day(tmp_path):
    lines = ["date,bus", "2024-05-16,100", "2024-05-17,50", "2024-05-18,100"]  # from a Thursday
    assert vehicles(tmp_path, lines, "--rest-days", "Friday") == 313 * 100 + 52 * 50
    assert vehicles(tmp_path, lines) == 262 * 75 + 103 * 100


def test_own_kinds_of_day(tmp_path):
    lines = ["day,bus", "school,100", "holiday,40"]
    assert vehicles(tmp_path, lines, "--days", "school=200,holiday=165") == 26_600
    assert "adds up to 400" in refusal(
        "inventory", tmp_path / "c.csv", "--days", "school=200,holiday=200"
    )


def test_one_friday_in_march_stands_for_tehrans_year(tmp_path):
    result = study(
        "inventory", write(tmp_path / "c.csv", "date,bus", "2024-03-08,384"), "--calendar", "tehran"
    )
    working_day = 384 / 0.5 / 0.768 * 0.948  # the months' factors average 0.948
    assert result["vehicles_per_year"] == approx(
        working_day * (261 + 52 * 0.9 + 52 * 0.5), rel=1e-3
    )
    assert result["coverage"] == approx(52 / 365)
    january, _, march = (month["nox"] for month in result["tonnes_by_month"][:3])
    assert march / january == approx(0.768 / 1.024)


def test_a_short_count_follows_the_links_counted_in_full(tmp_path):
    full = [f"full,{hour},{30 if hour == 8 else 10}" for hour in range(24)]
    result = study("inventory", write(tmp_path / "c.csv", "link,hour,bus", *full, "short,8,60"))
    short = result["links"][1]
    assert (short["vehicles_per_year"], short["coverage"]) == (2 * 260 * 365, approx(1 / 24))
    assert says(result, "scaled up by the days that were counted in full")


def test_a_count_of_twelve_hours_and_own_hour_shares(tmp_path):
    lines = ["hour,minutes,bus", "7,720,790"]
    assert vehicles(tmp_path, lines) == 1000 * 365
    calendar = write(tmp_path / "y.toml", f"hour_shares = {[1 / 24] * 24}")
    assert vehicles(tmp_path, lines, "--calendar", calendar) == 1580 * 365
    write(calendar, f"hour_shares = {[1] * 24}")
    assert "add up to 24" in refusal("inventory", tmp_path / "c.csv", "--calendar", calendar)


def test_stored_traffic_agrees_with_the_live_path_and_a_dead_counter_is_no_empty_road(tmp_path):
    site = {"factors": "tehran-1997", "road_length_km": 2.0, "timezone": "Asia/Tehran"}
    site |= {"latitude": 35.7, "longitude": 51.4, "road_bearing_deg": 0.0, "rest_days": ["fri"]}
    edge = StoredEdge(tmp_path, stations={"a": site, "idle": {}})
    passes = [[1, 0, "car", 30.0, 4.0], [2, 1, "bus", 20.0, 11.0]]
    records = [record(n + 1, start=START + n * 1800, vehicles=passes) for n in range(48)]
    records.append(record(49, start=START + 600))
    edge.send(message(*records), now=START + 90_000)
    result = study("inventory", "--config", edge.config_path, "--geojson", tmp_path / "a.geojson")
    minutes = 365 * 24 * 60
    assert result["vehicles_per_year"] == 2 * minutes
    live_g = edge.intervals()[0].total_grams()
    assert result["tonnes_per_year"] == approx(
        {p: g * minutes / 1e6 for p, g in live_g.items()}, rel=1e-4
    )
    assert result["days"] == {"weekday": 313, "weekend": 52}
    assert says(result, "No traffic was counted at idle")
    south, north = json.loads((tmp_path / "a.geojson").read_text())["features"][0]["geometry"][
        "coordinates"
    ]
    assert (north[1] - south[1]) * 111.195 == approx(2, rel=1e-4)

    pattern = study("pattern", "--config", edge.config_path, "--rest-days", "none")["sites"][0]
    assert pattern["directions"] == {"0": [60] * 24, "1": [60] * 24}
    assert "no counted traffic" in refusal(
        "inventory", "--config", edge.config_path, "--station", "idle"
    )
