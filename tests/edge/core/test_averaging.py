from datetime import datetime
from typing import get_args
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kerbwatch.core.array_averaging import average_by, calendar_of, mean_of
from kerbwatch.core.averaging import Averaging, RunningSum, average, day_start, hour_start


def by_array(values, averaging, *, weights=None, **capture):
    weights = None if weights is None else np.array(weights, float)
    groups, values = np.zeros(len(values), int), np.array(values, float)
    [mean] = average_by(groups, values, 1, averaging, weights=weights, **capture)
    return None if np.isnan(mean) else mean


@pytest.fixture(params=[average, by_array])
def mean(request):
    return request.param


@pytest.mark.parametrize(
    ("averaging", "values", "weights", "expected"),
    [
        ("mean", [10, None, 40], [2, 5, 1], 20),
        ("energy", [50, 80], None, 76.994),  # 10·log10(50,050,000)
        ("energy", [60, 70], [9, 1], 62.788),  # 10·log10(1,900,000)
        ("maximum", [60, 90], None, 90),
        ("direction", [350, 30], None, 10),
        ("direction", [350, 10], None, 0),
        ("direction", [0, 180], None, None),
        ("mean", [None], None, None),
        ("maximum", [], None, None),
    ],
)
def test_means_worked_by_hand(mean, averaging, values, weights, expected):
    assert mean(values, averaging, weights=weights) == pytest.approx(expected, abs=0.001)


@pytest.mark.parametrize("averaging", get_args(Averaging))
def test_data_capture_is_three_quarters_unless_given(mean, averaging):
    assert mean([50] * 18, averaging, expected=24) == pytest.approx(50)
    assert mean([50] * 17 + [None], averaging, expected=24) is None
    assert mean([50] * 12, averaging, expected=24, min_capture=0.5) == pytest.approx(50)
    assert mean([50] * 11, averaging, expected=24, min_capture=0.5) is None


def test_a_tiny_signal_keeps_its_digits(mean):
    amperes = [1.2e-10, 1.4e-10]
    assert mean(amperes, "mean") == pytest.approx(1.3e-10, abs=1e-20)


def test_weights_that_add_up_to_the_minimum_are_enough(mean):
    assert mean([1] * 75, "mean", weights=[0.01] * 75, expected=1) == pytest.approx(1)
    assert mean([1] * 6, "mean", weights=[0.1] * 6, expected=0.8) == pytest.approx(1)


def assert_same(ours, theirs, averaging):
    if averaging == "direction" and None not in (ours, theirs):
        theirs = ours + (theirs - ours + 180) % 360 - 180
    assert theirs == pytest.approx(ours, abs=1e-6)


@settings(max_examples=300)
@given(
    st.sampled_from(get_args(Averaging)),
    st.lists(st.tuples(st.integers(-1, 3), st.none() | st.integers(0, 360), st.integers(0, 60))),
    st.integers(0, 200),
    st.sampled_from([0, 0.5, 0.75, 1]),
)
def test_the_two_back_ends_agree(averaging, rows, expected, min_capture):
    rows = [row for row in rows if row[2]]  # a value lasts for some time
    groups, values, weights = np.array(rows, float).reshape(-1, 3).T
    capture = {"expected": expected, "min_capture": min_capture}
    means = average_by(groups.astype(int), values, 3, averaging, weights=weights, **capture)
    for group, mean in enumerate(means):
        own = [row for row in rows if row[0] == group]
        plain = average([r[1] for r in own], averaging, weights=[r[2] for r in own], **capture)
        assert_same(plain, None if np.isnan(mean) else mean, averaging)


@given(st.lists(st.tuples(st.integers(0, 360), st.integers(1, 60), st.integers(0, 20))))
def test_the_two_back_ends_weight_the_wind_alike(winds):
    summed = RunningSum()
    for direction, seconds, speed in winds:
        summed.add(RunningSum.of(direction, seconds, "direction", speed))
    directions, seconds, speeds = np.array(winds, float).reshape(-1, 3).T
    by_arrays = mean_of(directions, "direction", weights=seconds, speeds=speeds)
    assert_same(summed.mean("direction"), by_arrays, "direction")


def test_local_hours_and_days():
    kolkata, rome = ZoneInfo("Asia/Kolkata"), ZoneInfo("Europe/Rome")

    def at(text):
        return int(datetime.fromisoformat(text).timestamp())

    assert hour_start(at("2026-06-19T08:10Z"), kolkata) == at("2026-06-19T07:30Z")
    spring = at("2026-03-29T12:00Z")
    assert day_start(spring, rome) == at("2026-03-28T23:00Z")
    assert day_start(spring, rome, 1) == at("2026-03-29T22:00Z")


@pytest.mark.parametrize("name", ["Europe/Rome", "Asia/Kathmandu", "America/Santiago"])
def test_the_two_back_ends_keep_one_calendar(name):
    zone = ZoneInfo(name)
    calendar = calendar_of(2026, 2026, zone)
    first_hours = calendar.start[np.unique(calendar.day, return_index=True)[1]]
    for start, day in zip(calendar.start.tolist(), calendar.day, strict=True):
        assert hour_start(start + 3599, zone) == start
        assert day_start(start, zone) == first_hours[day]
