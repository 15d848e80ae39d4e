"""Made-up values in the layouts of publishers' downloads."""

import numpy as np
import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import parse_time
from kerbwatch.files.tables import read_series
from tests.support.studies import study, write

SOUNDING = """\
12345 ABC Somewhere Observations at 12Z 01 Jan 2024

--------------------------------------------------------
   PRES   HGHT   TEMP   DWPT   RELH   DRCT   SKNT   THTA
    hPa     m      C      C      %    deg   knot     K
--------------------------------------------------------
 1000.0     80
  990.0    200    5.0   -6.0     45    200     10  279.0
  965.0    400    6.0   -6.0     42    205     10  282.0
  940.0    600    6.0                  210     10  284.1
  895.0   1000    8.0  -14.0     20    270     10  290.2

Station information and sounding indices
                         Station identifier: ABC
                           Observation time: 240101/1200
                          Station elevation: 200.0
"""


def test_wyoming_sounding_with_blanks_and_closing_indices(tmp_path):
    path = write(tmp_path / "sounding.txt", SOUNDING)
    [day] = study("mixing-height", path, "--max-temperature", 6 + 9.8 * 0.4)["days"]
    assert day["mixing_height_m"] == pytest.approx(400)
    assert day["wind_ms"] == pytest.approx(10 * 1852 / 3600)


def test_epa_sites_of_one_number_in_two_counties_are_not_joined(table_of):
    lines = ["State Code,County Code,Site Num,POC,Parameter Name,Date GMT,Sample Measurement"]
    lines += ["06,037,0002,1,Ozone,2024-01-01,0.03", "06,039,0002,1,Ozone,2024-01-02,0.05"]
    with pytest.raises(KerbwatchError, match=r"2 sites.*--where 'County Code=037'"):
        read_series(table_of("\n".join(lines)))


def test_older_openaq_downloads_have_locations_and_end_their_hours(table_of):
    text = "location,city,country,utc,local,parameter,value,unit\n" + "".join(
        f"{site},Town,GB,2019-01-05T0{hour}:00:00.000Z,2019-01-05T0{hour}:00:00+00:00,{gas},9,ppb\n"
        for site, gas in (("High Street", "no2"), ("Park", "o3"))
        for hour in (1, 2)
    )
    with pytest.raises(KerbwatchError, match="2 sites"):
        read_series(table_of(text))
    read = read_series(table_of(text, where=(("location", "Park"),)))
    assert read.start[0] == parse_time("2019-01-05T00:00Z")


def test_airnow_dates_are_month_first(table_of):
    lines = (f"02/03/24|0{hour}:00|170191001|TOWN|-6|OZONE|PPB|41|Agency" for hour in range(3))
    assert read_series(table_of("\n".join(lines))).start[0] == parse_time("2024-02-03T00:00Z")


def test_clock_times_as_headers(table_of):
    lines = ["Date," + ",".join(f"{hour:02}:00" for hour in range(1, 25))]
    lines += [f"2024-03-0{day}," + ",".join(map(str, range(24))) for day in (1, 2)]
    read = read_series(table_of("\n".join(lines), columns={"no2": "value"}))
    assert read.start[0] == parse_time("2024-03-01T00:00Z")
    assert np.array_equal(read.series["no2"].values, np.arange(48) % 24)


def test_dft_annual_flows_stand_for_each_roads_latest_year(tmp_path):
    header = (
        "count_point_id,year,direction_of_travel,link_length_km,cars_and_taxis,pedal_cycles,"
        "two_wheeled_motor_vehicles,buses_and_coaches,LGVs,HGVs_2_rigid_axle,HGVs_3_rigid_axle,"
        "HGVs_4_or_more_rigid_axle,HGVs_3_or_4_articulated_axle,HGVs_5_articulated_axle,"
        "HGVs_6_articulated_axle"
    )
    rows = "1,2000,E,1,100", "1,2022,N,1,200", "1,2023,N,1,300", "2,2019,S,1,50"
    path = write(tmp_path / "aadf.csv", header, *(row + ",0" * 10 for row in rows))
    command = "inventory", path, "--factors", "emep-2019"
    assert study(*command)["vehicles_per_year"] == 350 * 365
    assert study(*command, "--where", "year=2022")["vehicles_per_year"] == 200 * 365
