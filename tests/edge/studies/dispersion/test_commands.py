import csv
import json

import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.studies.dispersion.model import run_case
from kerbwatch.studies.dispersion.scenario import load_case
from tests.support.edge import StoredEdge, export
from tests.support.processes import kerbwatch
from tests.support.roadside import store_hours

RECEPTORS = "receptors = [[18.0, 0.0, 1.5], [-18, 0, 1.5], [90, 0, 3]]\n"
HOUR = '[weather]\nwind_ms = 5\nwind_from_deg = 270\nstability = "D"\n'
LINK = "[[links]]\nstart = [0, -500]\nend = [0, 500]\ng_per_m_s = 0.001\n"
ORIGIN = "[origin]\nlatitude = 60\nlongitude = 10\n"


def scenario(folder, text):
    path = folder / "scenario.toml"
    path.write_text(text, encoding="utf-8")
    return path


def values(folder, text):
    return run_case(load_case(scenario(folder, text))).receptors["ug_m3"]


@pytest.mark.slow
def test_one_run_gives_json_csv_geojson_and_a_map(tmp_path, page):
    path = scenario(tmp_path, RECEPTORS + HOUR + LINK + ORIGIN + "[grid]\npoints = [60, 40]")
    grid, geojson, html = (tmp_path / f"out.{end}" for end in ("csv", "geojson", "html"))
    done = kerbwatch(
        "disperse", path, "--json", "--csv", grid, "--geojson", geojson, "--html", html
    )
    receptors = json.loads(done.stdout)["receptors"]
    assert [list(each) for each in receptors] == [["x", "y", "z", "ug_m3"]] * 3
    assert [each["x"] for each in receptors] == [18, -18, 90]
    assert receptors[0]["ug_m3"] > receptors[2]["ug_m3"] > 10 * receptors[1]["ug_m3"]
    assert len(grid.read_text().splitlines()) == 1 + 60 * 40
    shapes = {
        feature["properties"]["kind"]: feature["geometry"]["coordinates"]
        for feature in json.loads(geojson.read_text())["features"]
    }
    # At 60° N a degree is 111,412 m of latitude and 55,800 m of longitude.
    assert shapes["road"][1] == pytest.approx([10, 60 + 500 / 111_412], abs=1e-6)
    assert shapes["receptor"] == pytest.approx([10 + 90 / 55_800, 60], abs=1e-6)
    outline = shapes["contour"][0][0]
    assert outline[0] == outline[-1]
    page.goto(html.as_uri())
    assert "Roads" in page.locator(".legend").text_content()
    assert "is not a map" in kerbwatch("disperse", path, "--geojson", path, check=False).stderr


def test_a_table_of_hours_keeps_its_units_gaps_calms_and_local_clock(tmp_path):
    (tmp_path / "met.csv").write_text(
        "time;wind speed (km/h);wd;stability\n2026-01-05T07:00+02:00;18;270;d\n"
        "2026-01-05T08:00+02:00;18;270;D\n2026-01-05T09:00+02:00;;270;D\n"
        "2026-01-05T10:00+02:00;0;;F\n"
    )
    text = RECEPTORS + '[weather]\nfile = "met.csv"\n' + LINK + f"by_hour = {[1] * 8 + [3] * 16}"
    outcome = run_case(load_case(scenario(tmp_path, text)))
    seven, eight, calm = outcome.hourly["ug_m3"]
    assert seven == pytest.approx(values(tmp_path, RECEPTORS + HOUR + LINK))
    assert eight == pytest.approx(3 * seven)
    assert calm[0] == pytest.approx(calm[1])
    assert "1 of 3 hours are calm" in " ".join(outcome.notes)
    assert "left out 1 rows" in " ".join(outcome.notes)


def test_an_inventory_gives_the_same_as_its_links(tmp_path):
    (tmp_path / "census.csv").write_text(
        "link,length_km,geometry,car\n"
        'high,1,"LINESTRING (10 59.995512, 10 60, 10 60.004488)",24000\nlost,1,,500\n'
    )
    geojson = tmp_path / "links.geojson"
    kerbwatch("inventory", tmp_path / "census.csv", "--factors", "npi-hebron", "--geojson", geojson)
    tonnes = json.loads(geojson.read_text())["features"][0]["properties"]["nox_t_per_year"]
    text = 'pollutant = "NOx"\n' + RECEPTORS + HOUR + ORIGIN + '[inventory]\nfile = "links.geojson"'
    outcome = run_case(load_case(scenario(tmp_path, text)))
    link = LINK.replace("0.001", str(tonnes * 1e6 / 1000 / (365 * 86_400)))
    expected = values(tmp_path, RECEPTORS + HOUR + link)
    assert outcome.receptors["ug_m3"] == pytest.approx(expected, rel=0.002, abs=1e-3)
    assert "lost" in outcome.notes[0]


@pytest.mark.slow
def test_a_station_gives_the_same_as_its_road_and_wind_written_out(tmp_path):
    edge = StoredEdge(tmp_path, stations={"a": {"road_bearing_deg": 0, "road_length_km": 2.0}})
    store_hours(edge, 7)
    kerbwatch("disperse", "--config", edge.config_path, "--csv", tmp_path / "out")
    hours = list(csv.DictReader((tmp_path / "out" / "hours.csv").read_text().splitlines()))
    assert len(hours) == 6
    grams = float(export(edge.config_path, "emissions")[-1]["nox_g"])
    last = edge.intervals()[-1].values
    text = (
        "receptors = [[7, 0, 3]]\n"
        + HOUR.replace("= 5", f"= {last['wind_ms']}\nwind_height_m = 4")
        + LINK.replace("0.001", str(grams / 2000 / 3600))
    )
    assert float(hours[-1]["ug_m3"]) == pytest.approx(values(tmp_path, text)[0], rel=0.001)
    assert 0 < float(hours[-1]["no2_ug_m3"]) <= float(hours[-1]["ug_m3"])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('stability = "D"', "", "weather: give one of stability"),
        ('stability = "D"', "obukhov_m = 0", "from zero"),
        ("wind_ms = 5", "wind_ms = -5", "wind_ms must be from 0 to 100"),
        ("wind_ms", "wind_m_s", "did you mean 'wind_ms'"),
        ("[0, 500]", "[0, -500]", r"links\[1\]: start and end are the same"),
        ("g_per_m_s", "g_per_km", "vehicles_per_hour and g_per_km"),
        (LINK, "", "nothing emits"),
        (RECEPTORS, "", "add receptors"),
    ],
)
def test_a_faulty_scenario_is_named_with_its_cause(tmp_path, old, new, cause):
    with pytest.raises(KerbwatchError, match=f"scenario.toml: .*{cause}"):
        values(tmp_path, (RECEPTORS + HOUR + LINK).replace(old, new))
