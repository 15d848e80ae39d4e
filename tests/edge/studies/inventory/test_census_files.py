"""Shapes of census, and what is refused. An `npi-hebron` bus emits 10 g/km of NOx."""

import csv
import json

import pytest
from pytest import approx

from kerbwatch.models.emissions import BUILT_IN_SETS, EmissionModel, load_factor_set
from kerbwatch.studies.inventory import blocks
from tests.support.studies import printed, refusal, says, study, write


@pytest.fixture
def census(tmp_path):
    return lambda *lines: (
        "inventory",
        write(tmp_path / "c.csv", *lines),
        "--factors",
        "npi-hebron",
    )


@pytest.mark.parametrize(
    "lines",
    [
        ["link,length_km,bus", "a,2,240"],
        ["Road;Length (m);Buses;Total", "a;2000;240;240"],
        ["link,length_km,class,count", "a,2,bus,200", "a,2,Coach,40", "a,2,total,240"],
        ["link,length_km,bus", "a,2,100", "Subtotal,2,100", "b,2,140", "Total,4,240"],
        ["link,length_km,direction,bus", "a,2,in,100", "a,2,out,140", "a,2,total,240"],
        ["link,length_km,hour,bus", *(f"a,2,{hour},10" for hour in range(1, 25))],
        ["link,length_km,hour,bus", *(f"a,2,{hour},10" for hour in range(168))],
        ["length_km,time,bus", *(f"2,{n // 2:02}:{n % 2 * 30:02},5" for n in range(48))],
        ["length_km,hour,minutes,bus", *(f"2,{hour},6,1" for hour in range(24))],
        ["length_km,date,bus", "2,2024-05-13,230", "2,2024-05-14,250"],
        ["length_km,class," + ",".join(f"h{hour:02}" for hour in range(24)), "2,bus" + ",10" * 24],
        ["link,geometry,bus", 'a,"LINESTRING (0 0, 0 0.0179864)",240'],
    ],
)
def test_the_same_traffic_in_any_shape(census, lines):
    result = study(*census(*lines))
    assert result["vehicles_per_year"] == 240 * 365
    assert result["tonnes_per_year"]["nox"] == approx(240 * 365 * 2 * 10 / 1e6, rel=1e-5)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["link,bus,tractor", "a,1,2"], "line 2, column 'tractor': unknown class"),
        (["link,class,count", "a,bus,1", "a,camel,2"], "line 3, column 'class': unknown class"),
        (["link,bus", "a,1", "b,-2"], "line 3, column 'bus': -2 is negative"),
        (["link,bus,car", "a,1,5", "b,,7"], "line 3: bus was never counted on b"),
        (["link,bus", "a,1", "a,2"], "line 3: a has another count for this time on line 2"),
        (["link,day,bus", "a,weekday,1", "a,market,2"], "line 3: the day 'market'"),
        (["link,length,bus", "a,550,1"], "in metres?"),
        (["link,hour,length_km,bus", "a,1,1,1", "a,2,3,1"], "line 3, column 'length_km'"),
        (["link,hour,bus", "a,1,1", "a,31,1"], "line 3, column 'hour'"),
        (["link,lat,lon,bus", "a,715300,297700,1"], "line 2: coordinates"),
    ],
)
def test_refusals_name_the_row(census, lines, words):
    assert words in refusal(*census(*lines))


def test_a_subtotal_named_like_a_class_is_not_counted(census):
    lines = ["link,car,rigid,artic,hgv", "a,100,20,5,25", "b,200,30,9,39", "c,50,7,1,8"]
    assert study(*census(*lines))["vehicles_per_year"] == (350 + 72) * 365


def test_a_mapping_file_and_a_fleet(census, tmp_path):
    mapping = write(
        tmp_path / "m.toml",
        'format = 1\ncolumns = { link = "Straße", length = "L" }\nunits = { length = "m" }',
        'classes = { "Typ 1" = "car", Spur = "ignore" }',
    )
    fleet = write(tmp_path / "f.toml", "car = { diesel = 1 }")
    result = study(
        *census("Straße,L,Spur,Typ 1", "a,500,2,1000"), "--mapping", mapping, "--fleet", fleet
    )
    assert result["tonnes_per_year"]["co"] == approx(1000 * 365 * 0.5 * 0.352 / 1e6)


@pytest.mark.parametrize("name", BUILT_IN_SETS)
def test_factors_are_the_live_paths(tmp_path, name):
    speeds = (3, 17.3, 50, 140)
    lines = ["link,length_km,speed_kmh,car,bus", *(f"v{v},1,{v},1000,10" for v in speeds)]
    result = study("inventory", write(tmp_path / "c.csv", *lines), "--factors", name)
    model = EmissionModel(load_factor_set(name))
    for link, speed in zip(result["links"], speeds, strict=True):
        car, bus = (model.rates(each, speed).g_per_km for each in ("car", "bus"))
        live = {p: 365e-6 * (1000 * car.get(p, 0) + 10 * bus[p]) for p in bus}
        assert link["tonnes_per_year"] == approx(live, rel=1e-6)


def test_hourly_counts_meet_hourly_speeds(tmp_path):
    counts = write(
        tmp_path / "c.csv", "link,hour,car", *(f"a,{h},{100 * (h == 8)}" for h in range(24))
    )
    speeds = write(tmp_path / "s.csv", "link,hour,speed_kmh", "a,8,30", "a,9,70", "z,8,20")
    fleet = write(tmp_path / "f.toml", "car = { age_0_10 = 1 }")
    result = study(
        "inventory", counts, "--speeds", speeds, "--factors", "tehran-1997", "--fleet", fleet
    )
    assert result["tonnes_per_year"]["co"] == approx(100 * 365 * 26.4 / 1e6)
    assert says(result, "names z, which is not in the census")


def test_detail_and_geojson_add_up_to_the_total(tmp_path):
    lines = ["link,lon,lat,end_lon,end_lat,day,car,bus", "=a,51,35,51.01,35,weekday,900,9"]
    detail, geojson = tmp_path / "detail.csv", tmp_path / "a.geojson"
    options = ("--factors", "tehran-1997", "--detail", "--csv", detail, "--geojson", geojson)
    result = study("inventory", write(tmp_path / "c.csv", *lines), *options)
    with detail.open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 2 * 24 * 2 * 3 and rows[0]["link"] == "'=a"
    grams = approx(result["tonnes_per_year"]["co"] * 1e6, rel=1e-5)
    assert sum(float(row["co_g"]) * result["days"][row["day"]] for row in rows) == grams
    link = json.loads(geojson.read_text())["features"][0]["properties"]
    assert sum(link["g_per_km_h"]["average"]["co"]) * link["length_km"] * 365 == grams


def test_a_large_file_in_blocks_reads_like_a_small_one(census, monkeypatch):
    lines = [f'"L{n}, east",1,{hour},{n + hour},{hour}' for n in range(30) for hour in range(24)]
    lines[300:300] = ["", '"two\nlines",1,3,4.5,1', "extra,1,3,,", "extra,1,4,1,1"]
    arguments = census("link,length_km,hour,car,bus", *lines, "Total,,,9,9")
    whole = study(*arguments)
    monkeypatch.setattr(blocks, "_LARGE_BYTES", 2000)
    monkeypatch.setattr(blocks, "_BLOCK_LINES", 151)
    assert study(*arguments)["links"] == whole["links"]
    lines[600] = "bad,1,3,-4,1"
    assert "line 603" in refusal(*census("link,length_km,hour,car,bus", *lines))


def test_fuel_use_with_sulphur_and_evaporation(census):
    header = (
        "class,fuel,vehicles,litres_per_year,km_per_litre,hours_per_year,evaporative_g_per_hour"
    )
    arguments = census(header, "car,Gasoline,10,1000,8,500,2")
    result = study(*arguments, "--sulphur", "petrol=0.1", "--load-factor", 1)
    kg = result["rows"][0]["kg_per_year"]
    assert kg["so2"] == approx(10_000 * 0.73 * 0.1 * 20 / 1000)
    assert kg["voc"] == approx(80 * 0.676 + 10)
    assert "evaporative_voc_kg" in printed(*arguments)
    assert "line 2, column 'fuel': unknown fuel" in refusal(*census(header, "car,wood,1,1,1,,"))
    assert "has no petrol bus" in refusal(*census(header, "bus,petrol,1,1,1,,"))
    assert "never to counts" in refusal(*census("link,bus", "a,1"), "--load-factor", 0.25)


def test_a_word_for_a_vehicle_in_a_cell_need_not_be_one_in_a_header(tmp_path):
    rows = [f"2024-01-02 0{hour}:10,truck,40" for hour in range(3)]
    plain = write(tmp_path / "plain.csv", "time,class,speed", *rows)
    with_cab = write(tmp_path / "cab.csv", "time,class,speed,cab", *(f"{row},1" for row in rows))
    expected = study("inventory", plain)["tonnes_per_year"]
    assert study("inventory", with_cab)["tonnes_per_year"] == expected
