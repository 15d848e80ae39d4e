import pytest
from pytest import approx

from tests.support.edge import StoredEdge, message, record
from tests.support.studies import refusal, says, study, write

SPEEDS = range(10, 81, 10)


@pytest.mark.parametrize(
    ("form", "terms"),
    [
        ("inverse", [[1242, -1], [18.1, 0]]),
        ("power", [[36.303, -0.556]]),
        ("quadratic", [[2.3, 0], [-1.41e-2, 1], [7.337e-4, 2]]),
        ("combined", [[-0.01, 1], [2e-4, 2], [7.5, -1], [0.6, 0]]),
    ],
)
def test_a_known_curve_is_found_again(tmp_path, form, terms):
    lines = [f"{v},{sum(a * v**power for a, power in terms)}" for v in SPEEDS]
    (curve,) = study("factors", "fit", write(tmp_path / "m.csv", "speed_kmh,CO (g/km)", *lines))[
        "curves"
    ]
    assert (curve["form"], curve["valid_kmh"]) == (form, [10, 80])
    assert curve["terms"] == [approx(term, rel=1e-5) for term in terms]


def test_the_live_path_uses_a_fitted_set(tmp_path):
    lines = [f"{age},{v},{1242 / v + b}" for age, b in ((5, -15), (15, 18.1)) for v in SPEEDS]
    tests = write(tmp_path / "m.csv", "age_years,speed_kmh,co_g_km", *lines)
    study("factors", "fit", tests, "--ages", 10, "--output", tmp_path / "own.toml")
    site = {"factors": "own.toml", "fleet": {"car": {"age_10_plus": 1}}}
    edge = StoredEdge(tmp_path, stations={"a": site})
    edge.send(message(record(1, vehicles=[[1, 0, "car", 30.0, 4.0], [2, 0, "bus", 30.0, 11.0]])))
    grams = edge.intervals()[0].grams
    assert grams["car"] == approx({"co": 59.5}, rel=1e-4)
    of_base = study("factors", "get", "emep-2019", "bus", "nox", "--speed", 30)["g_per_km"]
    assert grams["bus"]["nox"] == approx(of_base, rel=1e-4)


def test_ulaanbaatars_curves_per_tonne(tmp_path):
    output = tmp_path / "own.toml"
    curves = study("factors", "fit", "--example", "ulaanbaatar", "--output", output)["curves"]
    # The study's table of its one small truck was itself drawn from a curve of this form.
    assert all(curve["r2"] > 0.999 for curve in curves if curve["class"] == "small_truck")
    fitted = study("factors", "get", output, "rigid_truck", "nox", "--speed", 30)["g_per_km"]
    assert fitted == approx(15.7 * (0.71 + 0.26 + 1.13 + 1.37) / 4, rel=0.01)
    arguments = (
        "factors",
        "fit",
        "--example",
        "ulaanbaatar",
        "--base=emep-2019",
        "--output",
        output,
    )
    assert "--weight large_car=TONNES" in refusal(*arguments)


def test_a_tail_pipe_log_by_hand(tmp_path):
    """At 273 °C the gas weighs 0.65 kg/m³, so 3.314 mm of water is 7.6 m/s: 6.939 l/s when dry."""
    header = "speed_kmh,temperature_c,pressure_mmhg,dynamic_pressure_mm,CO (%),NOx (ppm)"
    log = write(
        tmp_path / "l.csv", header, *(f"{v},273,760,3.314,2,500" for v in (0, 20, 40, 40, 60))
    )
    result = study("factors", "fit", log, "--pipe-mm", 50, "--form", "inverse")
    per_hour = {curve["pollutant"]: curve["terms"][0][0] for curve in result["curves"]}
    moles = 3600 * 6.939 / 22.4
    assert per_hour == approx({"co": moles * 0.02 * 28, "nox": moles * 5e-4 * 46}, rel=1e-3)
    assert says(result, "idling is not in the curves")
    assert "--pipe-mm" in refusal("factors", "fit", log)


@pytest.mark.parametrize(
    ("lines", "options", "words"),
    [
        (["speed,co", "10,1", "20,-1"], [], "line 3, column 'co': -1 is negative"),
        (["speed,co", "10,1", "0,1"], [], "line 3"),
        (["speed,pollutant,unit,factor", "10,CO,g/kWh,1"], [], "unknown unit 'g/kWh'"),
        (["speed,co", "10,1", "20,2"], ["--form=quadratic"], "needs 3 different speeds, not 2"),
        (["speed,co", "10,1"], ["--ages=10"], "age_years"),
    ],
)
def test_refusals(tmp_path, lines, options, words):
    assert words in refusal("factors", "fit", write(tmp_path / "m.csv", *lines), *options)


def test_an_accented_class_keeps_its_letters(tmp_path):
    rows = (f"Ônibus,{speed},{300 / speed}" for speed in (10, 20, 40, 60))
    path = write(tmp_path / "tests.csv", "class,speed,co_g_km", *rows)
    assert study("factors", "fit", path)["curves"][0]["class"] == "onibus"
