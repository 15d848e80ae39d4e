import json

import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import read_table
from kerbwatch.studies.attribution import table_observations
from kerbwatch.studies.mixing_height import read_mixed_layers
from tests.support.edge import StoredEdge
from tests.support.needs import shared_file
from tests.support.processes import kerbwatch
from tests.support.roadside import SITE, store_hours


def attributed(*arguments):
    return json.loads(kerbwatch("attribute", *arguments, "--json").stdout)


def table(folder, text):
    path = folder / "table.csv"
    path.write_text(text)
    return read_table(path)


def test_alnabru_gives_the_reference_fit():
    columns = ("--column", "no2=LNO2", "--column", "traffic=LCarsH")
    logged = ("--logged", "no2", "--logged", "traffic")
    found = attributed(shared_file("air/alnabru_no2.csv"), *columns, *logged)
    expected = {"traffic": 0.01966, "background": 34.11, "wind_speed": 0.334, "inversion": 0.218}
    values = {name: each["value"] for name, each in found["coefficients"].items()}
    assert values == pytest.approx(expected, rel=0.002)
    assert (found["n"], round(found["r2"], 3)) == (500, 0.327)
    assert round(found["shares"]["traffic"]["value"], 2) == 0.47


def test_the_example_recovers_heating_from_temperatures(tmp_path):
    found = attributed("--example", "--html", tmp_path / "page.html")
    made = {"heating": 1.2, "traffic": 0.0016, "background": 18, "wind_speed": 0.5, "rain": -0.02}
    for name, value in made.items():
        assert found["coefficients"][name]["low"] < value < found["coefficients"][name]["high"]
    assert found["months"]["2025-07"]["heating"]["value"] == 0
    assert found["separable"]


def test_the_store_gives_the_share_that_was_put_in(tmp_path):
    edge = StoredEdge(tmp_path, stations={"a": SITE, "b": SITE, "silent": SITE})
    share = store_hours(edge, 40)
    store_hours(edge, 40, "b")
    found = attributed("--config", edge.config_path)
    assert (found["n"], list(found["stations"])) == (78, ["a", "b"])
    assert found["shares"]["traffic"]["low"] < share < found["shares"]["traffic"]["high"]
    assert "silent has no full hour of no2" in found["notes"]


def test_a_station_column_splits_a_table(tmp_path):
    rows = "date,station,CO,traffic\n2026-01-13,Azadi Sq,1,5\n2026-01-13,Tajrish,2,6\n"
    pollutant, parts = table_observations(table(tmp_path, rows), None, ())
    assert (pollutant, [part.station for part in parts]) == ("co", ["Azadi Sq", "Tajrish"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("date,co,no2,traffic\n2026-01-13,1,2,3\n", "choose a --pollutant among co, no2"),
        ("date,co\n2026-01-13,1\n", "no column 'traffic'"),
        ("date,co,traffic\n2026-01-13,1,2\n2026-01-14,1,-2\n", "line 3: traffic cannot be neg"),
        ("date,co,traffic\n2026-01-13,1,2\n2026-01-13,3,2\n", "line 3: this time is there twice"),
    ],
)
def test_a_faulty_table_is_named_with_its_cause(tmp_path, text, cause):
    with pytest.raises(KerbwatchError, match=f"table.csv.*{cause}"):
        table_observations(table(tmp_path, text), None, ())


def test_each_day_takes_its_first_sounding_and_its_own_maximum(tmp_path):
    rows = (
        "time,HGHT,TEMP,SKNT,tmax\n2026-01-13 03:00,1200,5,10,9.9\n2026-01-13 03:00,3200,5,10,\n"
        "2026-01-13 15:00,1300,9,1,\n2026-01-14 03:00,3200,0,10,9.8\n2026-01-14 03:00,1200,0,10,\n"
    )
    first, second = read_mixed_layers(table(tmp_path, rows), None)
    assert (first.date, first.mixing_height_m) == ("2026-01-13", pytest.approx(500))
    assert second.ventilation_m2_s == pytest.approx(1000 * 10 * 1852 / 3600)
