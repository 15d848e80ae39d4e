import numpy as np
import pytest

from kerbwatch.files.tables import TableOptions, read_series, read_table, read_times, split_sites
from tests.support.needs import shared_file


def read(name, **options):
    return read_table(shared_file(name), TableOptions(**options))


def years(readings):
    return readings.start.astype("datetime64[s]").astype("datetime64[Y]").astype(int) + 1970


def test_dundee_is_hour_ending_with_its_unit_in_the_status():
    readings = read_series(read("air/ukair_dundee_no2_2024.csv"))
    no2 = readings.values_in("no2", "ugm3")
    assert (len(no2), np.isfinite(no2).sum(), set(years(readings))) == (8784, 8737, {2024})
    assert (np.nanmean(no2), np.nanmax(no2)) == pytest.approx((6.756, 63.63), rel=1e-4)


@pytest.mark.slow
def test_marylebone_in_2003():
    readings = read_series(read("air/marylebone_hourly.csv", units={"no2": "ppb"}), ["no2"])
    no2 = readings.values_in("no2", "ugm3")[years(readings) == 2003]
    assert (np.isfinite(no2).sum(), (no2 > 200).sum()) == (8211, 464)
    assert np.nanmean(no2) == pytest.approx(107.03, abs=0.01)


def test_openaq_is_long():
    readings = read_series(read("air/openaq_location_8876.csv"))
    assert readings.values_in("pm25", "ugm3")[:5].tolist() == [20, 18, 19, 20, 29]
    assert str(readings.zone) == "Asia/Almaty"


def test_houston_splits_into_its_instruments():
    table = read("air/epa_daily_pm25_houston_2023.csv")
    sites = [read_series(site) for site in split_sites(table).values()]
    assert sum(np.isfinite(site.values_in("pm25", "ugm3")).sum() for site in sites) == 1200
    assert sites[0].start[0] == 1672963200  # 6 January


def test_uci_has_decimal_commas_and_a_code_for_missing():
    readings = read_series(read("calibration/AirQualityUCI.csv"), ["CO(GT)", "PT08.S1(CO)"])
    co, signal = (series.values for series in readings.series.values())
    later = readings.start >= 1081360800  # 2004-04-07 18:00
    assert (co[0], np.isfinite(co + signal)[later].sum()) == (2.6, 6742)
    assert set(np.diff(readings.start)) == {3600}


@pytest.mark.slow
def test_satvam_by_the_minute():
    readings = read_series(read("calibration/satvam_DD1_Jun.csv"), ["no2op1", "o3"])
    assert (readings.start[0], readings.step_s) == (1561640460, 60)
    firsts = [(series.values[0], series.unit) for series in readings.series.values()]
    assert firsts == [(221, "mv"), (77.59, "ppb")]


def test_webtris_marks_each_last_minute():
    times = read_times(read("traffic/webtris_A1_south_2022_15min.csv"))
    assert (times.start[0], times.step_s, set(times.start % 900)) == (1640995200, 900, {0})


def test_dft_has_an_hour_column():
    times = read_times(read("traffic/dft_rawcount_perth_kinross.csv"))
    assert (len(times.start), times.start[0], times.step_s) == (2400, 1251982800, 3600)


def test_plain_tables_lose_no_row_and_need_no_assumption():
    paths = [*shared_file("studies").glob("*.csv"), *shared_file("emission").glob("*.csv")]
    for path in [*paths, shared_file("air/alnabru_no2.csv")]:
        header, *lines = path.read_text().splitlines()
        table = read_table(path)
        assert (table.headers, len(table), table.notes) == (header.split(","), len(lines), [])
