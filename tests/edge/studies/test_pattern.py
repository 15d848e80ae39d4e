"""The days here are drawn from the Tehran master plan's descriptions."""

from zoneinfo import ZoneInfo

import pytest

from kerbwatch.models.traffic.daily_pattern import Count, daily_pattern, working_day_flows
from tests.support.needs import shared_file
from tests.support.studies import refusal, study, write

RESTRICTED = [100] * 5 + [300, 700] + [1000] * 13 + [700, 500, 300, 200]
BY_PASS = [280] * 3 + [600] + [950] * 16 + [700, 600, 500, 400]
INBOUND = [60] * 6 + [500, 1000, 900] + [600] * 11 + [200] * 4
OUTBOUND = [60] * 6 + [600] * 11 + [1000, 900, 600] + [200] * 4


def daytime(flows):
    return [flow if 7 <= hour < 19 else None for hour, flow in enumerate(flows)]


@pytest.mark.parametrize(
    ("directions", "kind"),
    [
        ([RESTRICTED], "restricted_area"),
        ([BY_PASS], "by_pass"),
        ([INBOUND, OUTBOUND], "commuter"),
        ([daytime(INBOUND), daytime(OUTBOUND)], "commuter"),
        ([daytime(BY_PASS)], None),
        ([[flow / 100 for flow in INBOUND]], None),
        ([[0] * 24], None),
        ([], None),
    ],
)
def test_kinds(directions, kind):
    assert daily_pattern({str(n): flows for n, flows in enumerate(directions)}).kind == kind


def test_flows_are_local_scaled_and_without_rest_days():
    thursday = 1_715_833_800  # 2024-05-16 08:00 in Tehran
    counts = [Count(thursday, 600, "in", 50), Count(thursday + 86_400, 3600, "in", 7)]
    flows = working_day_flows(counts, ZoneInfo("Asia/Tehran"), rest_days=[4])
    assert flows == {"in": [None] * 8 + [300] + [None] * 15}


def test_the_command_sums_lanes_and_finds_the_peaks(tmp_path):
    lines = [
        f"{day},{direction},{lane},{hour},{flow if day == 'weekday' else 9000},4"
        for day in ("weekday", "weekend")
        for direction, flows in (("in", INBOUND), ("out", OUTBOUND))
        for lane in (1, 2)
        for hour, flow in enumerate(flows)
    ]
    path = write(tmp_path / "c.csv", "day,direction,lane,hour,volume,rain", *lines)
    (site,) = study("pattern", path)["sites"]
    assert site["pattern"] == "commuter"
    assert site["morning_peak"] == {"hour": 7, "vehicles_per_hour": 3200}
    assert site["evening_peak"]["hour"] == 17


def test_daily_counts_have_no_pattern(tmp_path):
    assert "by the hour" in refusal("pattern", write(tmp_path / "c.csv", "link,car", "a,5"))


def test_twelve_hour_counts_never_claim_to_know_the_night():
    sites = study("pattern", shared_file("traffic/dft_rawcount_perth_kinross.csv"))["sites"]
    assert {site["pattern"] for site in sites} == {"commuter", None}
