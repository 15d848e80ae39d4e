import pytest

from kerbwatch.server.store.reader import Period
from kerbwatch.studies.stored_hours import stored_hours
from tests.support.edge import START, message, record


def hour_of(stored, minutes, **fields):
    stored.send(message(*[record(seq, **fields) for seq in range(1, minutes + 1)]))
    [hour] = stored_hours(stored.reader, "a", stored.config.site("a"), Period(START, START + 3600))
    return hour


@pytest.mark.parametrize(("minutes", "values"), [(44, {}), (45, {"no2_ppb": 20})])
def test_a_mean_needs_45_minutes_of_its_hour(stored, minutes, values):
    assert hour_of(stored, minutes, values={"no2_ppb": 20}).values == values


@pytest.mark.parametrize(("minutes", "vehicles"), [(29, None), (30, 60)])
def test_a_count_needs_half_of_its_hour(stored, minutes, vehicles):
    hour = hour_of(stored, minutes, vehicles=[[1, 0, "car"]], counted_seconds=60)
    assert hour.vehicles == vehicles
