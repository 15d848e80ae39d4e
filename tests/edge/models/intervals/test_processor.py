import pytest

from tests.support.edge import StoredEdge, message, record

# Tehran's youngest cars emit 1242/v − 15 g/km of CO.
SITE = {"factors": "tehran-1997", "road_length_km": 2.0, "fleet": {"car": {"age_0_10": 1.0}}}


def derive(tmp_path, **fields):
    edge = StoredEdge(tmp_path, stations={"a": SITE})
    edge.send(message(record(1, **fields)))
    [interval] = edge.intervals()
    return interval


def cars(*speeds_kmh):
    return [[0, index % 2, "car", speed, None] for index, speed in enumerate(speeds_kmh)]


def test_factor_at_the_class_mean_speed_times_count_times_length(tmp_path):
    interval = derive(tmp_path, vehicles=[*cars(20, 40, None), [5, 0, "motorcycle", 60, None]])
    assert interval.grams["car"]["co"] == pytest.approx(26.4 * 3 * 2)
    assert interval.total_grams()["co"] == pytest.approx(26.4 * 3 * 2 + 23.6 * 2)
    assert "pm10" not in interval.total_grams()
    assert "voc" not in interval.grams["motorcycle"]
    assert interval.flags == {"emissions": ["incomplete"]}
    assert interval.provenance.factors.startswith("tehran-1997")


def test_a_speed_outside_the_set_is_clamped_and_flagged(tmp_path):
    interval = derive(tmp_path, vehicles=cars(120))
    assert interval.total_grams()["co"] > 0
    assert interval.flags == {"emissions": ["speed_clamped"]}


def test_with_no_speed_the_limit_is_assumed_and_flagged(tmp_path):
    interval = derive(tmp_path, vehicles=cars(None))
    assert interval.total_grams()["co"] == pytest.approx((1242 / 50 - 15) * 2)
    assert interval.flags == {"emissions": ["speed_assumed"]}


def test_an_empty_road_emits_zero(tmp_path):
    assert derive(tmp_path, vehicles=[]).total_grams()["co"] == 0


@pytest.mark.parametrize("fields", [{}, {"vehicles": [], "counted_seconds": 0}])
def test_a_blind_counter_is_not_an_empty_road(tmp_path, fields):
    interval = derive(tmp_path, **fields)
    assert (interval.traffic, interval.total_grams()) == (None, {})


def test_an_impossible_value_is_kept_and_flagged(tmp_path):
    interval = derive(tmp_path, values={"humidity_percent": 250, "no2_ppb": -20, "co_ppb": None})
    assert interval.values == {"humidity_percent": 250, "no2_ppb": -20}
    assert interval.usable_values() == {"no2_ppb": -20}
