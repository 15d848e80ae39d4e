from collections import Counter

import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import TableOptions
from kerbwatch_sim.scenarios import load_scenario
from kerbwatch_sim.world import Pass
from tests.support.needs import shared_file

EIGHT = 1710316800  # 2024-03-13 08:00, UTC


@pytest.fixture
def replay(tmp_path):
    def load(content, hours=None, **options):
        path = tmp_path / "High St #2.csv"
        path.write_text(content.replace("@", "2024-03-13 "), encoding="utf-8")
        return load_scenario(
            str(path), now=2**31, hours=hours, endless=True, table_options=TableOptions(**options)
        )

    return load


def test_moers_replays_unedited():
    path = shared_file("traffic/moers_radar_per_vehicle_2016.txt")
    (world,) = load_scenario(str(path), now=2**31, hours=None, endless=False).worlds
    vehicles = [vehicle for frame in world.frames for vehicle in frame.passes]
    assert Counter(vehicle.direction for vehicle in vehicles) == {1: 8349, 0: 5803}
    assert [sum(v.length_m >= least for v in vehicles) for least in (8, 12)] == [249, 113]
    assert vehicles[0] == Pass(29, 0, "unknown", 32, 1)
    starts = [frame.start for frame in world.frames]
    assert starts == list(range(1477298220, starts[-1] + 60, 60))


def test_vehicles_in_any_order_and_everyday_words(replay):
    scenario = replay(
        "Time,Vehicle type,Speed (mph),Length,Heading,Temp\n"
        "@08:02:10,Lorry,25,9,South,12\n"
        "@08:00:05,Van,0,,north,12\n"
        "@08:00:05,Van,0,,north,12\n"
        "@08:02:09,tuk-tuk,10,2.5,SOUTH,12\n"
    )
    (world,) = scenario.worlds
    assert world.station == "High-St-2"
    assert [frame.passes for frame in world.frames] == [
        (Pass(5, 0, "truck", None, 6.0),) * 2,
        (),
        (Pass(9, 1, "unknown", 16.093, 2.5), Pass(10, 1, "truck", 40.234, 9)),
    ]
    assert "'tuk-tuk'" in " ".join(scenario.notes)


def test_a_radars_sign_is_the_direction_and_a_silent_day_is_a_gap(replay):
    (world,) = replay("@08:00:01;-42\n2024-03-15 08:00:02;38\n").worlds
    assert [frame.passes for frame in world.frames] == [
        (Pass(1, 1, "unknown", 42, None),),
        (Pass(2, 0, "unknown", 38, None),),
    ]


def test_readings_are_converted_sorted_and_keep_their_gaps(replay):
    (world,) = replay(
        "time,NO2 (µg/m³),co_ppm,Temp (°F)\n"
        "@09:15,19.125,9,50\n@09:00,,1,50\n@09:00,,3,50\n@10:00,-999,1,50\n",
        timezone="+01:00",
    ).worlds
    spans = [(frame.start - EIGHT, frame.seconds) for frame in world.frames]
    assert spans == [(0, 900), (900, 900), (3600, 900)]
    assert world.frames[0].air == pytest.approx({"co_ppb": 2000, "temperature_c": 10})
    assert world.frames[1].air["no2_ppb"] == pytest.approx(10, rel=1e-4)
    assert "no2_ppb" not in world.frames[2].air
    assert (world.record_seconds, world.co_sensor, world.has_counter) == (900, "dgs", False)
    assert world.site == {"timezone": "Etc/GMT-1"}


def test_fast_and_wavering_loggers_give_whole_minutes(replay):
    (fast,) = replay("time,noise\n@08:00:00,60\n@08:00:30,70\n@08:01:00,50\n").worlds
    assert [f.air["laeq_db"] for f in fast.frames] == pytest.approx([67.4, 50], abs=0.01)
    (wavering,) = replay("time,noise\n@08:00:01,60\n@08:00:59,70\n@08:02:00,50\n").worlds
    assert [frame.start - EIGHT for frame in wavering.frames] == [0, 60, 120]


def test_hours_cut_a_replay_at_a_whole_record(replay):
    (world,) = replay("time,pm10\n2024-03-13,20\n2024-03-14,30\n", hours=2.5).worlds
    assert [frame.seconds for frame in world.frames] == [3 * 3600]


def test_a_survey_with_no_dates_runs_over_midnight(replay):
    (world,) = replay("time,co_ppm\n23:59,1\n00:00,2\n").worlds
    assert world.frames[1].start - world.frames[0].start == 60


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,co,no2\n@08:00,1,2\n", "--unit co=ppb --unit no2=ppb"),
        ("time,ch4_ppm\n@08:00,1\n", "no values for any of a station's sensors"),
        ("time,pressure\n@08:00,101325\n", "most of pressure is outside.*--unit"),
        ("time,total flow,speed\n@08:00,14,50\n", "a row for each vehicle"),
        ("time,speed\n@08:00,50\n@08:01,900\n", "line 3, column 'speed'.*outside 0 to 400"),
        ("time,length\n@08:00,430\n", "--unit length=cm"),
        ("time,dir\n@08:00,N\n@08:01,S\n@08:02,E\n", "line 4.*two directions"),
        ("@08:00,30,45\n@08:01,35,41\n", "speed could be column 2 or 3"),
    ],
)
def test_errors_name_the_cause_and_the_cure(replay, content, message):
    with pytest.raises(KerbwatchError, match=message):
        replay(content)


def test_co2_with_no_unit_is_taken_to_be_in_ppm(tmp_path):
    (path := tmp_path / "air.csv").write_text("time,pm25,co2\n2024-01-01 00:00,12,450\n")
    scenario = load_scenario(str(path), now=2**31, hours=None, endless=False)
    assert scenario.worlds[0].frames[0].air == {"pm25_ugm3": 12, "co2_ppm": 450}
