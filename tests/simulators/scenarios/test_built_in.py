import math
from collections import Counter
from itertools import islice
from statistics import correlation, mean

import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch_sim.scenarios import load_scenario

LOCAL_MIDNIGHT = 1781884800  # 2026-06-20 in Ulaanbaatar


def worlds(name="street", now=LOCAL_MIDNIGHT, hours=None, endless=False, **more):
    return load_scenario(name, now=now, hours=hours, endless=endless, **more).worlds


def test_the_street_ends_now_unless_it_is_endless():
    starts = [frame.start for frame in worlds(now=LOCAL_MIDNIGHT + 59)[0].frames]
    assert starts == list(range(LOCAL_MIDNIGHT - 6 * 3600, LOCAL_MIDNIGHT, 60))
    endless = list(islice(worlds(hours=0.5, endless=True)[0].frames, 100))
    assert endless[-1].start == LOCAL_MIDNIGHT + 69 * 60


def test_a_minute_is_the_same_whenever_the_run_starts():
    long_run = list(worlds(hours=3)[1].frames)
    short_run = worlds(now=LOCAL_MIDNIGHT - 1800, hours=0.45, stations=2)[1].frames
    assert list(short_run) == list(short_run) == long_run[123:150]


def test_stations_differ():
    many = worlds(hours=0.1, stations=20)
    assert len({world.station for world in many}) == 20
    assert len({(world.site["latitude"], world.site["longitude"]) for world in many}) == 20
    assert len({next(iter(world.frames)).passes for world in many}) == 20


@pytest.mark.parametrize(("hour", "vehicles", "speed_kmh"), [(3, 254, 35), (12, 1146, 18)])
def test_the_street_has_the_studys_traffic_in_local_time(hour, vehicles, speed_kmh):
    frames = list(worlds(hours=24)[0].frames)[60 * hour : 60 * hour + 60]
    speeds = [vehicle.speed_kmh for frame in frames for vehicle in frame.passes]
    assert len(speeds) == vehicles
    assert mean(speeds) == pytest.approx(speed_kmh, rel=0.03)


@pytest.mark.parametrize("days_on", [0, 30, 210])
def test_air_follows_traffic_within_the_cells_range(days_on):
    world = worlds(now=LOCAL_MIDNIGHT + days_on * 86_400, hours=24)[0]
    frames = list(world.frames)
    air = {name: [frame.air[name] for frame in frames] for name in world.channels}
    flow = [len(frame.passes) for frame in frames]
    for name in ("co_ppb", "no2_ppb", "voc_ppb", "laeq_db"):
        assert correlation(flow, air[name]) > 0.4
    for name, lowest, highest in [
        ("co_ppb", 100, 6000),
        ("temperature_c", -30, 40),
        ("humidity_percent", 15, 85),
        ("laeq_db", 45, 85),
    ]:
        assert lowest < min(air[name]) < max(air[name]) < highest


@pytest.mark.parametrize(
    ("hour", "co_ppm", "voc_ppm", "no2_ppm", "leq_db", "cars", "light", "heavy"),
    [
        (8, 19.51, 7.33, 0.69, 78.23, 285, 33, 19),
        (12, 28.71, 9.55, 0.71, 81.13, 594, 67, 106),
        (16, 24.77, 7.75, 0.89, 82.50, 505, 62, 70),
    ],
)
def test_hebrons_first_day(hour, co_ppm, voc_ppm, no2_ppm, leq_db, cars, light, heavy):
    (world,) = worlds("hebron", hours=12)
    frames = [frame for frame in world.frames if frame.start // 3600 % 24 == hour]
    means = [mean(f.air[f"{gas}_ppb"] for f in frames) / 1000 for gas in ("co", "voc", "no2")]
    assert means == pytest.approx([co_ppm, voc_ppm, no2_ppm], rel=0.02)
    energy = mean(10 ** (frame.air["laeq_db"] / 10) for frame in frames)
    assert 10 * math.log10(energy) == pytest.approx(leq_db, abs=0.01)
    kinds = Counter("car" if v.label == "car" else v.length_m for f in frames for v in f.passes)
    assert kinds == {"car": cars, 6.0: light, 10.0: heavy}


def test_hebron_has_nothing_between_its_periods():
    (world,) = worlds("hebron", endless=True)
    assert (world.station, world.co_sensor, world.instrument_readings) == ("salam-1", "dgs", True)
    assert [frame.seconds for frame in world.frames] == [60] * 94


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "stret"}, "street, hebron or a table"),
        ({"hours": -1}, "--hours"),
        ({"hours": math.nan}, "--hours"),
        ({"stations": 0}, "1 to 1000 stations"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(KerbwatchError, match=message):
        worlds(**arguments)
