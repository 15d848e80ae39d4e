from datetime import date, timedelta

import numpy as np
import pytest
from pytest import approx

from kerbwatch.studies.heating import degree_days
from tests.support.studies import printed, refusal, study, write

HEADER = "name,sector,fuel,amount,unit"


@pytest.fixture
def fuel(tmp_path):
    return lambda *lines, more="": ("stationary", write(tmp_path / "f.csv", HEADER + more, *lines))


@pytest.mark.parametrize(
    ("sector", "burnt", "sox", "nox"),
    [
        ("power", {"gas_oil": 21, "heavy_oil": 495, "natural_gas": 517}, 34_243, 12_058),
        ("power", {"gas_oil": 11, "heavy_oil": 204, "natural_gas": 215}, 14_172, 5_022),
        ("household", {"kerosene": 1109, "gas_oil": 715, "lpg": 331, "gas": 3340}, 15_029, 12_487),
    ],
)
def test_the_master_plans_printed_figures(fuel, sector, burnt, sox, nox):
    lines = [f"x,{sector},{name},{amount * 41_870},GJ" for name, amount in burnt.items()]
    tonnes = study(*fuel(*lines))["tonnes_per_year"]
    assert (tonnes["sox"], tonnes["nox"]) == approx((sox, nox), rel=0.005)


@pytest.mark.parametrize(
    ("amount", "kcal"),
    [
        ("gas oil,1000,litres", 9.2e6),
        ("diesel,1,m³", 9.2e6),
        ("gas_oil,860,kg", 9.2e6),
        ("natural_gas,2,million m3", 19.6e9),
        ("natural_gas,2,10³ Nm³/year", 19.6e6),
        ("lpg,3,t", 36e6),
        ("lpg,2,10¹⁰ kcal", 2e10),
        ("lpg,2,1e10 kcal", 2e10),
        ("lpg,1163,kWh", 1e6),
    ],
)
def test_units(fuel, amount, kcal):
    (source,) = study(*fuel(f"x,Industry,{amount}"))["sources"]
    assert source["gj"] == approx(kcal * 41_870 / 1e10, rel=1e-4)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("x,farming,lpg,1,GJ", "unknown sector"),
        ("x,industry,peat,1,GJ", "unknown fuel"),
        ("x,industry,lpg,1,gallons", "unknown unit"),
        ("x,industry,lpg,-1,GJ", "negative"),
        ("x,industry,lpg,1,l", "density_kg_l"),
        ("x,industry,natural_gas,1,kg", "in m3"),
        ("x,power,kerosene,1,GJ", "no factors for kerosene"),
    ],
)
def test_refusals_name_the_row(fuel, line, words):
    message = refusal(*fuel("fine,industry,lpg,1,GJ", line))
    assert "line 3" in message and words in message


def test_sulphur_gives_the_plans_factor_for_heavy_oil(fuel):
    result = study(*fuel("x,power,heavy_oil,1e6,GJ,2.71", more=",sulphur_percent"))
    assert result["tonnes_per_year"]["sox"] == approx(1268, abs=0.5)


def test_evaporation(fuel):
    lines = [
        "a,filling_station,petrol,1000,kl",
        "b,dry cleaners,,10,units",
        "c,refinery,crude,5,kt",
    ]
    assert study(*fuel(*lines))["tonnes_per_year"] == approx({"hc": 2.52 + 9.4 + 5})


def test_a_sectors_rest_is_shared_and_its_plant_stays_put(fuel, tmp_path):
    more = ",source,district,effective_height_m"
    lines = [
        "all,industry,gas_oil,3e6,GJ,sector_total,,",
        "mill,industry,gas_oil,1e6,GJ,point,north,50",
    ]
    units = write(tmp_path / "d.csv", "district,industry", "north,10", "south,30", "Total,40")
    result = study(*fuel(*lines, more=more), "--districts", units)
    assert result["tonnes_per_year"]["nox"] == approx(3 * 164)
    assert [d["nox"] for d in result["districts"].values()] == approx([1.5 * 164, 1.5 * 164])
    (stack,) = result["stacks"]
    assert stack["sox_nm3_h"] == approx(336_000 / 64 * 22.4 / 8760)
    assert (stack["limit_nm3_h"], stack["exceeds"]) == (approx(7.5), True)

    write(units, "district,share", "north,50", "south,30")
    assert "add up to 80" in refusal(*fuel(*lines, more=more), "--districts", units)
    assert "more than this total" in refusal(
        *fuel(lines[0].replace("3e6", "9"), lines[1], more=more)
    )


def test_degree_days_remember_two_days():
    assert degree_days(np.array([20.0, 10, 10, 10]), 15) == approx([0, 1, 4, 5])


def test_heating_falls_on_cold_days_and_adds_up(fuel, tmp_path):
    days = (date(2023, 1, 1) + timedelta(n) for n in range(365))
    lines = [f"{day},{32 if day.month == 1 else 77}" for day in days]
    weather = write(tmp_path / "t.csv", "date,Temperature (°F)", *lines)
    burnt = fuel("a,household,natural_gas,1e6,GJ", "b,industry,lpg,1e6,GJ")
    nox = [day["tonnes"]["nox"] for day in study(*burnt, "--temperatures", weather)["heating"]]
    assert sum(nox) == approx(50)
    assert nox[10] == approx(50 * 16.5 / (31 * 16.5 + 1.5)) and nox[100] == 0


def test_shares_beside_the_roads(fuel, tmp_path):
    roads = write(tmp_path / "roads.json", printed("inventory", "--example", "--json"))
    result = study(*fuel("a,household,natural_gas,30.54e6,GJ"), "--roads", roads)
    assert result["sectors"]["roads"]["percent"]["nox"] == approx(50, abs=0.1)
    assert result["tonnes_per_year"]["nox"] == approx(1527)
