from datetime import UTC, datetime

import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import read_times


def in_utc(times, form="%Y-%m-%d %H:%M"):
    return [datetime.fromtimestamp(start, UTC).strftime(form) for start in times.start]


def column_of(*stamps):
    return "time;n\n" + "".join(f"{stamp};1\n" for stamp in stamps)


@pytest.mark.parametrize(
    "content",
    [
        *map(
            column_of,
            [
                "2024-03-13T15:30:00.000Z",
                "2024-03-13 21:00:00 +0530",
                "2024/03/13 15:30 UTC",
                "13/03/2024 15:30",
                "3/13/24 3:30 PM",
                "13.03.24 15.30.00",
                "13-Mar-2024 15:30",
                "Wed, 13 Mar 2024 15:30:00 GMT",
                "March 13th, 2024 at 3:30 pm",
                "20240313T153000Z",
                "202403131530",
                "1710343800",
                "1710343800000",
                "45364.645833",
            ],
        ),
        "Date,Time,n\n2024-03-13 00:00:00,15:30,1\n",
        "date,time,n\n20240313,1530,1\n",
        "Time;Date;n\n15.30.00;13/03/2024;1\n",
        "date,time,n\n2024-03-13,15:30 - 15:45,1\n",
        "No,year,month,day,hour,minute,n\n1,2024,3,13,15,30,1\n",
        "end,start,n\n2024-03-13 16:30,2024-03-13 15:30,1\n",
        "Time (UTC+1),n\n2024-03-13 16:30,1\n",
        "time,timezone,n\n2024-03-13 16:30,Europe/Rome,1\n",
    ],
)
def test_one_moment_however_it_is_written(table_of, content):
    assert in_utc(read_times(table_of(content))) == ["2024-03-13 15:30"]


def test_day_or_month_first_is_never_guessed(table_of):
    content = column_of("01/02/2024 10:00", "02/02/2024 10:00")
    with pytest.raises(KerbwatchError, match=r"line 2.*ambiguous.*--date-order dmy or"):
        read_times(table_of(content))
    assert in_utc(read_times(table_of(content, date_order="mdy")))[0] == "2024-01-02 10:00"
    settled = table_of(content + "13/02/2024 10:00;1\n")
    assert in_utc(read_times(settled))[0] == "2024-02-01 10:00"


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (["24-03-13", "24-03-14"], "day first or year first"),
        (["13/02/2024", "14/02/2024", "02/15/2024"], "line 4.*is no date"),
        (["2023-02-28", "2023-02-29"], "line 3.*is no date"),
        (["2024-01-01 10:00", "2024-01-01 25:00", "2024-01-01 12:00"], "line 3.*not a date"),
        (["2024-01-01 10:00", "", "2024-01-01 12:00"], "line 3.*time is missing"),
        (["10:00", "11:00"], "no dates"),
    ],
)
def test_faulty_times_are_refused(table_of, stamps, message):
    with pytest.raises(KerbwatchError, match=message):
        read_times(table_of(column_of(*stamps)))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (column_of("2024-12-31 23:00", "2024-12-31 24:00"), {}),
        (column_of("2024-12-31 23:00", "2025-01-01 00:00"), {"stamps": "end"}),
        (column_of("2024-12-31 22:59", "2024-12-31 23:59"), {}),
        ("Hour ending\n" + column_of("2024-12-31 23:00", "2025-01-01 00:00"), {}),
        ("End time,n\n2024-12-31 23:00,1\n2025-01-01 00:00,1\n", {}),
        ("date,hour,n\n2024-12-31,23,1\n2024-12-31,24,1\n", {}),
        (column_of("2024:366:22", "2024:366:23"), {"time_format": "%Y:%j:%H"}),
    ],
)
def test_intervals_are_given_by_their_start(table_of, content, options):
    times = read_times(table_of(content, **options))
    assert (in_utc(times), times.step_s) == (["2024-12-31 22:00", "2024-12-31 23:00"], 3600)


@pytest.mark.parametrize(
    ("local", "utc"),
    [
        ("01:30 02:00 02:30 02:00 02:30 03:00", "23:30 00:00 00:30 01:00 01:30 02:00"),
        ("03:00 02:30 02:00 02:30 02:00 01:30", "02:00 01:30 01:00 00:30 00:00 23:30"),
        ("01:30 02:00 02:00 02:30 02:30 03:00", "23:30 00:00 01:00 00:30 01:30 02:00"),
        ("01:30 02:40 02:10 03:00", "23:30 00:40 01:10 02:00"),
    ],
)
def test_the_repeated_autumn_hour_stays_two_hours(table_of, local, utc):
    content = column_of(*(f"2024-10-27 {clock}" for clock in local.split()))
    assert in_utc(read_times(table_of(content, timezone="europe/rome")), "%H:%M") == utc.split()


def test_a_time_that_spring_skipped_shows_the_zone_is_wrong(table_of):
    content = column_of("2024-03-31 01:00", "2024-03-31 02:00")
    with pytest.raises(KerbwatchError, match=r"line 3.*never happened in Europe/Rome"):
        read_times(table_of(content, timezone="Europe/Rome"))
    assert in_utc(read_times(table_of(content, timezone="+01:00")), "%H") == ["00", "01"]
    with pytest.raises(KerbwatchError, match="'Rome' is not a zone"):
        read_times(table_of(content, timezone="Rome"))


def test_a_clock_with_dots_beside_its_date(table_of):
    times = read_times(table_of("Date;Time;CO\n13/03/2024;18.00.00;1\n13/03/2024;18.10.10;2\n"))
    assert in_utc(times) == ["2024-03-13 18:00", "2024-03-13 18:10"]
