"""Every command honours --column and --unit, however the user spells the name.

Each case writes one table twice: in the command's own unit under the usual header, and converted
here by the unit's definition under a header that says nothing. Both must give the same result.
"""

import json
from typing import NamedTuple

import pytest
from pytest import approx
from typer.testing import CliRunner

from kerbwatch.camera.scoring import read_manual_count
from kerbwatch.cli import app
from kerbwatch.files.tables import TableOptions, read_table
from kerbwatch.station.colocation.sources import from_one_table
from kerbwatch_sim.scenarios import load_scenario
from tests.support.studies import refusal, says, study, write

MILE_KM, FOOT_M, KNOT_MS = 1.609344, 0.3048, 1852 / 3600
ROAD = """
receptors = [[30, 0, 1.5]]
weather = { file = "table.csv", stability = "D" }
links = [{ start = [0, -500], end = [0, 500], g_per_m_s = 0.001 }]
"""
FUEL = "name,sector,fuel,amount,unit\nflats,household,gas,1000,GJ"
DAYS = [f"2024-01-{day:02}" for day in range(1, 29)]
HOURS = [f"2024-01-01 {hour:02}:00" for hour in range(24)]
WINDS = [1 + day * 7 % 5 for day in range(28)]
TOWN = [f"{DAYS[n]},{(20 + 3 * (n % 9)) / WINDS[n] ** 0.5:.3f},{100 * (n % 9)}" for n in range(28)]


class Case(NamedTuple):
    command: str  # {} stands for the table
    other_headers: str
    other_cells: list[str]
    role: str
    usual_header: str
    values: list[float]
    unit: str
    scale: float  # how many of the usual unit make one `unit`
    key: str  # of the result


CASES = {
    "census speed": Case(
        "inventory {}", "link,car", ["a,9000", "b,4000"],
        "speed", "speed_kmh", [48, 80], "mph", MILE_KM, "tonnes_per_year",
    ),
    "census length": Case(
        "inventory {}", "link,car", ["a,9000", "b,4000"],
        "length", "length_km", [0.4, 0.09], "m", 1e-3, "tonnes_per_year",
    ),
    "counted time": Case(
        "inventory {}", "hour,car", ["8,90", "9,40"],
        "minutes", "minutes", [15, 20], "s", 1 / 60, "vehicles_per_year",
    ),
    "file of speeds": Case(
        "inventory census.csv --speeds {}", "link", ["a", "b"],
        "speed", "speed_kmh", [48, 80], "mph", MILE_KM, "tonnes_per_year",
    ),
    "vehicle log": Case(
        "inventory {}", "time,direction", [f"{hour},0" for hour in HOURS[:3]],
        "vehicle_length", "vehicle_length_m", [4, 6, 15], "ft", FOOT_M, "tonnes_per_year",
    ),
    "fuel use": Case(
        "inventory {}", "class,fuel,vehicles,litres_per_year,km_per_litre", ["car,petrol,9,900,12"],
        "speed", "speed_kmh", [90], "mph", MILE_KM, "tonnes_per_year",
    ),
    "pattern": Case(
        "pattern {}", "hour,car", [f"{hour},{10 + hour}" for hour in range(24)],
        "minutes", "minutes", [30] * 24, "h", 60, "sites",
    ),
    "trace speed": Case(
        "drive {}", "time", ["0", "1", "2", "3"],
        "speed", "speed_kmh", [0, 10, 30, 30], "mph", MILE_KM, "runs",
    ),
    "trace time": Case(
        "drive {}", "speed_kmh", ["0", "10", "30", "30"],
        "time", "time", [0, 1, 2, 3], "ms", 1e-3, "runs",
    ),
    "summed runs": Case(
        "drive {}", "idle_percent,accelerating_percent,decelerating_percent,steady_percent",
        ["10,20,30,40"], "speed", "speed_overall_kmh", [30], "mph", MILE_KM, "runs",
    ),
    "tested speed": Case(
        "factors fit {} --form inverse", "nox_g_km", ["3", "2", "1.2"],
        "speed", "speed_kmh", [10, 20, 80], "mph", MILE_KM, "curves",
    ),
    "tested factor": Case(
        "factors fit {} --form inverse", "speed_kmh", ["10", "20", "80"],
        "nox", "nox_g_km", [3, 2, 1.2], "g/mi", 1 / MILE_KM, "curves",
    ),
    "long table of factors": Case(
        "factors fit {} --form inverse", "pollutant,speed_kmh", ["NOx,10", "NOx,20", "NOx,80"],
        "factor", "g_km", [3, 2, 1.2], "mg/km", 1e-3, "curves",
    ),
    "tail-pipe log": Case(
        "factors fit {} --pipe-mm 50", "speed_kmh,co_ppm,temperature_c,dynamic_pressure",
        ["20,900,200,3", "50,700,300,6"],
        "pressure", "pressure_mmhg", [660, 665], "kPa", 7.500616, "curves",
    ),
    "fuel burnt": Case(
        "stationary {}", "sector,fuel,unit", ["power,gas,GJ"],
        "amount", "amount", [7200], "MWh", 3.6, "tonnes_per_year",
    ),
    "weather": Case(
        "disperse road.toml", "time,wd", [f"{hour},270" for hour in HOURS[:2]],
        "wind_speed", "wind_speed_ms", [2, 5], "knots", KNOT_MS, "receptors",
    ),
    "survey": Case(
        "survey-map {} co", "y,co_ppm", ["0,1", "0,2", "50,4"],
        "x", "x_m", [0, 80, 40], "ft", FOOT_M, "points",
    ),
    "attribution": Case(
        "attribute {}", "date,no2,traffic", TOWN,
        "wind_speed", "wind_speed_ms", WINDS, "km/h", 1 / 3.6, "coefficients",
    ),
    "added weather": Case(
        "attribute town.csv --weather {}", "date", DAYS,
        "wind_speed", "wind_speed_ms", WINDS, "km/h", 1 / 3.6, "coefficients",
    ),
    "sounding": Case(
        "mixing-height {} --max-temperature 13", "temperature_c", ["2", "6", "5"],
        "height", "height_m", [0, 300, 1500], "ft", FOOT_M, "days",
    ),
    "assessment": Case(
        "assess {}", "time", HOURS,
        "pm10", "pm10_ugm3", [40.2 + hour for hour in range(24)], "mg/m3", 1e3, "pm10",
    ),
}  # fmt: skip
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


@pytest.fixture(autouse=True)
def other_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "road.toml", ROAD)
    write(tmp_path / "fuel.csv", FUEL)
    write(tmp_path / "census.csv", "link,car", "a,9000", "b,4000")
    write(tmp_path / "town.csv", "date,no2,traffic", *TOWN)


def numbers(document):
    if isinstance(document, dict | list):
        parts = document.values() if isinstance(document, dict) else document
        return [number for part in parts for number in numbers(part)]
    return [document] if isinstance(document, int | float) else []


def run(tmp_path, case, header, scale, *options):
    """The result's numbers, and the notes."""
    rows = zip(case.other_cells, case.values, strict=True)
    lines = (f"{cells},{value / scale:.8f}" for cells, value in rows)
    path = write(tmp_path / "table.csv", f"{case.other_headers},{header}", *lines)
    arguments = [*case.command.format(path.name).split(), *options, "--json"]
    done = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return numbers(json.loads(done.stdout)[case.key]), done.stderr


@each_case
def test_a_unit_holds_under_any_of_its_columns_names(tmp_path, case):
    expected, _ = run(tmp_path, case, case.usual_header, 1)
    assert any(expected)
    for role, name in [(case.role, case.role.upper()), (case.role.title(), "kolonne q")]:
        options = ("--column", f"{role}=KOLONNE Q", "--unit", f"{name}={case.unit}")
        found, notes = run(tmp_path, case, "Kolonne Q", case.scale, *options)
        assert found == approx(expected, rel=1e-4, abs=1e-3 * (case.key == "coefficients"))
        assert "no effect" not in notes


@each_case
def test_an_option_that_matches_nothing_is_named_once(tmp_path, case):
    expected, _ = run(tmp_path, case, case.usual_header, 1)
    found, notes = run(tmp_path, case, case.usual_header, 1, "--unit", "sped=mph")
    assert found == expected
    assert notes.count("--unit sped=mph has no effect") == 1


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("Speed", ["--unit", "Speed=mph"]),
        ("Avg Speed", ["--unit", "avg speed=MPH"]),
        ("Speed", ["--unit", "3=mph"]),
        ("speed_kmh", ["--unit", "speed=mph"]),
        ("mph", []),
        ("SpeedMPH", ["--column", "mean_speed=3"]),
    ],
)
def test_a_census_in_miles_an_hour_gives_the_nox_of_one_converted_by_hand(
    tmp_path, header, options
):
    by_hand = write(tmp_path / "kmh.csv", "link,car,speed_kmh", "a,9000,48.28032")
    in_mph = write(tmp_path / "mph.csv", f"link,car,{header}", "a,9000,30")
    expected = study("inventory", by_hand)["tonnes_per_year"]["nox"]
    assert study("inventory", in_mph, *options)["tonnes_per_year"]["nox"] == expected


def test_a_mappings_unit_gives_way_to_the_users(tmp_path):
    mapping = 'format = 1\ncolumns = { speed = "V" }\nunits = { speed = "km/h" }'
    mapped = ("--mapping", write(tmp_path / "mapping.toml", mapping))
    census = write(tmp_path / "c.csv", "car,V,V2 (mph)", "9000,30,30")

    def nox(*options):
        return study("inventory", census, *options)["tonnes_per_year"]["nox"]

    expected = nox("--speed", 48.28032, "--class", "V=ignore", "--class", "V2 (mph)=ignore")
    assert nox(*mapped, "--class", "V2 (mph)=ignore", "--unit", "v=mph") == expected
    assert nox(*mapped, "--class", "V=ignore", "--column", "speed=3") == expected


def test_the_files_beside_a_table_of_fuel_take_the_options_too(tmp_path):
    weather = write(tmp_path / "t.csv", "date,Luft", "2024-01-01,32", "2024-01-02,50")
    districts = write(tmp_path / "d.csv", "Bezirk,units", "north,1", "south,3")
    result = study(
        *("stationary", "fuel.csv", "--temperatures", weather, "--districts", districts),
        *("--column", "Temperature=2", "--unit", "luft=°F", "--column", "District=bezirk"),
    )
    assert [day["temperature_c"] for day in result["heating"]] == approx([0, 10])
    assert result["districts"]["south"]["nox"] == approx(0.75 * result["tonnes_per_year"]["nox"])


def test_a_column_of_the_main_file_leaves_a_second_files_own_header_alone(tmp_path):
    census = write(tmp_path / "c.csv", "name,car", "a,9000", "b,4000")
    speeds = write(tmp_path / "s.csv", "link,name,speed_kmh", "a,High Street,15", "b,Low Road,15")
    expected = study("inventory", "census.csv", "--speed", 15)["tonnes_per_year"]
    found = study("inventory", census, "--column", "link=name", "--speeds", speeds)
    assert found["tonnes_per_year"] == approx(expected)


def test_a_column_that_no_file_has_is_refused(tmp_path):
    districts = write(tmp_path / "d.csv", "district,units", "north,1")
    options = ("--districts", districts, "--column", "amount=nope")
    assert "fuel.csv: no column 'nope'" in refusal("stationary", "fuel.csv", *options)


def test_unused_options_are_in_a_studys_notes_even_if_it_reads_no_table():
    result = study("disperse", "--example", "--column", "wind_speed=3", "--unit", "wind_speed=mph")
    assert says(result, "--column wind_speed=3 has no effect")
    assert says(result, "--unit wind_speed=mph has no effect")


def test_a_unit_of_another_kind_is_refused(tmp_path):
    census = write(tmp_path / "c.csv", "link,car,Speed", "a,9000,30")
    assert "'ft' is not a unit of speed" in refusal("inventory", census, "--unit", "Speed=ft")


def test_a_replay_takes_the_options_and_names_the_unused(tmp_path):
    path = write(tmp_path / "log.csv", "time,Q,Art", "2024-01-01 08:00:05,30,bus")
    options = TableOptions(columns={"Speed": "q", "CLASS": "3"}, units={"Q": "mph", "len": "ft"})
    scenario = load_scenario(str(path), now=2**31, hours=None, endless=False, table_options=options)
    [vehicle] = scenario.worlds[0].frames[0].passes
    assert (vehicle.label, vehicle.speed_kmh) == ("bus", 48.28)
    assert [note for note in scenario.notes if "no effect" in note] == [
        "--unit len=ft has no effect: no column that takes a unit was read as 'len'"
    ]


def test_a_manual_count_takes_the_options(tmp_path):
    path = write(tmp_path / "count.csv", "Zeit,direction", "1500,0", "62000,1")
    options = TableOptions(columns={"Time": "zeit"}, units={"ZEIT": "ms"})
    assert [each.time_s for each in read_manual_count(read_table(path, options))] == [1.5, 62]
    assert options.take_unused() == []


def test_a_colocation_takes_the_references_unit_by_its_quantity(tmp_path):
    rows = (f"{hour},{2 * n + n % 2},{n}" for n, hour in enumerate(HOURS))
    path = write(tmp_path / "c.csv", "time,NO2(GT),signal", *rows)
    options = TableOptions(units={"NO2": "ppb", "Signal": "mV", "pm10": "ug/m3"})
    found = from_one_table(path, options, "NO2(GT)", ["signal"])
    assert (found.reference.units, found.sensor.units) == (("ppb",), ("mv",))
    assert [note.split("=")[0] for note in options.take_unused()] == ["--unit pm10"]


def test_the_order_of_precedence(tmp_path):
    headers = ["Temp", "tavg", "temperature_f", "Temperature (K)", "TEMPERATURE", "temperature"]
    for best in range(len(headers)):
        cells = ",".join("1" * (best + 2))
        path = write(tmp_path / "t.csv", ",".join(["q", *headers[: best + 1]]), cells)
        assert read_table(path).find("temperature", "tavg", catalogue=True) == best + 1
        given = read_table(path, TableOptions(columns={"TAVG": "Q"}))
        assert given.find("temperature", "tavg", catalogue=True) == 0
