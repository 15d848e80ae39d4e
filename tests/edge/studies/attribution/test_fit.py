from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from kerbwatch.studies.attribution import Observations, attribute, pooled
from kerbwatch.studies.mixing_height import mixed_layer

TRUE = {
    "heating": 1.5, "traffic": 0.002, "background": 20,
    "wind_speed": 0.6, "rain": -0.03, "mixing_height": -0.0004,
}  # fmt: skip
DAYS = np.arange(730)
START = 1_704_067_200 + 86_400.0 * DAYS  # from 1 January 2024


def town(seed, traffic=None, noise=0.1):
    """Its errors persist from day to day and grow with the level, as real ones do."""
    random = np.random.default_rng(seed)
    columns = {
        "heating": np.maximum(0, 5 + 12 * np.cos(DAYS / 58.1) + random.normal(0, 2, 730)),
        "traffic": np.where(DAYS % 7 > 4, 0.55, 1) * random.normal(30_000, 2000, 730),
        "wind_speed": 0.3 + random.gamma(4, 0.7, 730),
        "rain": random.exponential(4, 730) * (random.random(730) < 0.3),
        "mixing_height": random.uniform(200, 1800, 730),
    }
    if traffic:
        columns["traffic"] = traffic(columns)
    weather = columns["wind_speed"] ** -0.6
    weather *= np.exp(-0.03 * columns["rain"] - 0.0004 * columns["mixing_height"])
    parts = {name: TRUE[name] * columns.get(name, 1) * weather for name in list(TRUE)[:3]}
    errors = lfilter([1], [1, -0.5], random.normal(0, noise, 730))
    columns["measured"] = sum(parts.values()) * (1 + errors)
    return Observations(f"s{seed}", START, columns), parts


def fitted(*parts, notes=None):
    return attribute(pooled(parts, (), [] if notes is None else notes))


def test_intervals_hold_the_truth_about_nineteen_times_in_twenty():
    coefficients, shares = [], []
    for seed in range(40):
        observations, parts = town(seed)
        found = fitted(observations)
        assert not found.doubts
        assert found.r2_unseen < found.r2
        coefficients += [c.low <= TRUE[name] <= c.high for name, c in found.coefficients.items()]
        for estimates, days in ((found.shares, 730), (found.months["2024-01"], 31)):
            for name, share in estimates.items():
                true = parts[name][:days].sum() / sum(parts.values())[:days].sum()
                shares.append(share.low <= true <= share.high)
    print(f"covered: coefficients {np.mean(coefficients):.1%}, shares {np.mean(shares):.1%}")
    assert len(coefficients) == len(shares) == 240
    assert 0.9 <= np.mean(coefficients) < 1
    assert 0.9 <= np.mean(shares) < 1


def test_without_noise_several_stations_give_the_coefficients_exactly():
    quiet = town(2, lambda columns: columns["traffic"] / 5, noise=0)[0]
    found = fitted(town(1, noise=0)[0], quiet)
    assert {name: c.value for name, c in found.coefficients.items()} == pytest.approx(TRUE, 1e-4)
    assert found.stations["s1"]["traffic"].value > 2 * found.stations["s2"]["traffic"].value


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(
    "traffic", [lambda c: 0 * c["traffic"] + 30_000, lambda c: 2000 * c["heating"]]
)
def test_sources_that_move_together_cannot_be_told_apart(traffic, noise):
    assert "the share of traffic could be anything" in fitted(town(1, traffic, noise)[0]).doubts[0]


def test_a_pollutant_that_follows_nothing_is_doubted():
    observations = town(1)[0]
    np.random.default_rng(0).shuffle(observations.columns["measured"])
    assert "hardly predicts" in fitted(observations).doubts[-1]


def test_terms_without_data_are_left_out_and_gaps_are_not_zeros():
    observations, notes = town(1)[0], []
    observations.columns["rain"][:] = 0
    observations.columns["mixing_height"][100:] = np.nan
    observations.columns["traffic"][:30] = np.nan
    found = fitted(observations, notes=notes)
    assert list(found.coefficients) == ["traffic", "heating", "background", "wind_speed"]
    assert found.rows == 700
    assert "left out rain: it never changes" in notes


def test_days_need_most_of_their_hours_and_take_weather_from_another_table():
    hours = START[0] + 3600.0 * np.arange(58)
    hourly = Observations("", hours, {"measured": np.arange(58.0)}, step_s=3600)
    weather = Observations("", START[1:3], {"rain": np.array([12.0, 0])}, step_s=86_400)
    daily = hourly.joined(weather).daily()
    assert daily.columns["measured"] == pytest.approx([11.5, 35.5, np.nan], nan_ok=True)
    assert daily.columns["rain"] == pytest.approx([np.nan, 12, np.nan], nan_ok=True)
    showers = replace(hourly, columns={"rain": np.full(58, 0.5)})
    assert replace(daily, columns={}).joined(showers).columns["rain"][0] == 12


def test_the_mixed_layer_ends_where_the_adiabat_meets_the_sounding():
    heights, winds = np.array([100.0, 600, 2100]), np.array([2.0, np.nan, 10])
    layer = mixed_layer(heights, np.full(3, 5.0), winds, 14.8, None)  # 9.8 K warmer: 1 km
    found = (layer.mixing_height_m, layer.wind_ms, layer.ventilation_m2_s)
    assert found == pytest.approx((1000, 4, 4000))
    assert not layer.above_sounding
    assert mixed_layer(heights, np.full(3, 5.0), winds, 40, None).above_sounding
    assert mixed_layer(heights, np.full(3, 5.0), winds, 3, None).mixing_height_m == 0
