import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import read_table
from kerbwatch.studies.attribution import Observations, attribute, pooled, table_observations
from tests.support.edge import StoredEdge
from tests.support.needs import shared_file
from tests.support.processes import kerbwatch
from tests.support.roadside import SITE, store_hours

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


@pytest.mark.slow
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


def attributed(*arguments):
    return json.loads(kerbwatch("attribute", *arguments, "--json").stdout)


def table(folder, text):
    path = folder / "table.csv"
    path.write_text(text)
    return read_table(path)


@pytest.mark.slow
def test_alnabru_gives_the_reference_fit():
    columns = ("--column", "no2=LNO2", "--column", "traffic=LCarsH")
    logged = ("--logged", "no2", "--logged", "traffic")
    found = attributed(shared_file("air/alnabru_no2.csv"), *columns, *logged)
    expected = {"traffic": 0.01966, "background": 34.11, "wind_speed": 0.334, "inversion": 0.218}
    values = {name: each["value"] for name, each in found["coefficients"].items()}
    assert values == pytest.approx(expected, rel=0.002)
    assert (found["n"], round(found["r2"], 3)) == (500, 0.327)
    assert round(found["shares"]["traffic"]["value"], 2) == 0.47


@pytest.mark.slow
def test_the_example_recovers_heating_from_temperatures(tmp_path):
    found = attributed("--example", "--html", tmp_path / "page.html")
    made = {"heating": 1.2, "traffic": 0.0016, "background": 18, "wind_speed": 0.5, "rain": -0.02}
    for name, value in made.items():
        assert found["coefficients"][name]["low"] < value < found["coefficients"][name]["high"]
    assert found["months"]["2025-07"]["heating"]["value"] == 0
    assert found["separable"]


@pytest.mark.slow
def test_the_store_gives_the_share_that_was_put_in(tmp_path):
    edge = StoredEdge(tmp_path, stations={"a": SITE, "b": SITE, "silent": SITE})
    share = store_hours(edge, 40)
    store_hours(edge, 40, "b")
    found = attributed("--config", edge.config_path)
    assert (found["n"], list(found["stations"])) == (78, ["a", "b"])
    assert found["shares"]["traffic"]["low"] < share < found["shares"]["traffic"]["high"]
    assert "silent has no full hour of no2" in found["notes"]


def test_a_station_column_splits_a_table(tmp_path):
    rows = "date,station,CO,traffic\n2026-01-13,Azadi Sq,1,5\n2026-01-13,Tajrish,2,6\n"
    pollutant, parts = table_observations(table(tmp_path, rows), None, ())
    assert (pollutant, [part.station for part in parts]) == ("co", ["Azadi Sq", "Tajrish"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("date,co,no2,traffic\n2026-01-13,1,2,3\n", "choose a --pollutant among co, no2"),
        ("date,co\n2026-01-13,1\n", "no column 'traffic'"),
        ("date,co,traffic\n2026-01-13,1,2\n2026-01-14,1,-2\n", "line 3: traffic cannot be neg"),
        ("date,co,traffic\n2026-01-13,1,2\n2026-01-13,3,2\n", "line 3: this time is there twice"),
    ],
)
def test_a_faulty_table_is_named_with_its_cause(tmp_path, text, cause):
    with pytest.raises(KerbwatchError, match=f"table.csv.*{cause}"):
        table_observations(table(tmp_path, text), None, ())
