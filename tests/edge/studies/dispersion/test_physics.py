import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import dblquad

from kerbwatch.core.times import parse_time
from kerbwatch.studies.dispersion.model import Hour, added_no2_ug_m3, mean_of_hours, one_hour
from kerbwatch.studies.dispersion.plume import (
    DISTANCES_M,
    Column,
    layer_edges_m,
    plume_rise_m,
    surface_plume,
)
from kerbwatch.studies.dispersion.sources import Curves, Road, Stack, StackRelease
from kerbwatch.studies.dispersion.weather import (
    class_at,
    describe_air,
    pasquill_class,
    sun_elevation_deg,
)

BRIGGS = Curves("briggs")
ONE = np.array([1.0])


def road(start=(0, -2e4), end=(0, 2e4), width=0.0, height=1.0, wake=False, rates=ONE):
    return Road("", start, end, width, height, wake, rates)


def grams(sources, points, stability="D", wind=4.0, wind_from=270, curves=BRIGGS, lid=None):
    hour = Hour(describe_air(wind, 10, 0.1, stability, mixing_height_m=lid), wind_from)
    return one_hour(sources, hour, np.array(points, float), curves) / 1e6


def class_d(x):
    return 0.08 * x / math.sqrt(1 + 0.0001 * x), 0.06 * x / math.sqrt(1 + 0.0015 * x)


def upright(sigma, source, z):
    images = sum(math.exp(-0.5 * ((z + sign * source) / sigma) ** 2) for sign in (1, -1))
    return images / (math.sqrt(2 * math.pi) * sigma)


def point_plume(x, y, source, z, wind=4.0):
    across, up = class_d(x)
    return upright(across, 0, y) / 2 * upright(up, source, z) / wind


@pytest.mark.parametrize("x", [18, 50, 100, 500, 2000])
def test_an_infinite_crosswind_line_has_the_gaussian_closed_form(x):
    expected = upright(class_d(x)[1], 1.0, 1.5) / 4.0
    assert grams([road()], [[x, 0, 1.5]])[0] == pytest.approx(expected, rel=0.005)


def test_the_layers_give_the_closed_form_for_a_wind_and_diffusivity_that_grow_with_height():
    # For u = a·z^m and K = b·z, a line on the ground gives exp(−a·z^r / (r²·b·x)) / (r·b·x).
    a, m, b = 3.0, 0.15, 0.16
    r, edges = m + 1, layer_edges_m(1000)
    column = Column(edges, a * np.diff(edges**r) / r / np.diff(edges), b * edges[1:-1])
    far = (DISTANCES_M > 18) & (DISTANCES_M < 2000)
    x = DISTANCES_M[far]
    expected = np.exp(-a * 1.5**r / (r**2 * b * x)) / (r * b * x)
    assert (column.shares(1.5) @ column.spread(0, 0))[far] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("stability", ["D", "F", -200.0])
def test_a_crosswind_line_is_its_plume_summed_across_the_wind(stability):
    plume = surface_plume(describe_air(4.0, 10, 0.1, stability), 1.0, 0, 0, 1.5)
    points = [[x, 0, 1.5] for x in DISTANCES_M[75:120:8]]
    found = grams([road()], points, stability, curves=Curves())
    assert found == pytest.approx(plume.crosswind_s_m2[75:120:8], rel=0.01)


@pytest.mark.parametrize("wind_from", [180, 200, 235])
def test_a_wide_road_at_any_angle_is_the_sum_of_its_points(wind_from):
    east, north = -math.sin(math.radians(wind_from)), -math.cos(math.radians(wind_from))

    def piece(y, x):
        along = (15 - x) * east + (120 - y) * north
        return point_plume(along, (15 - x) * north - (120 - y) * east, 1, 1.5) / 12

    expected = dblquad(piece, -6, 6, -200, 110, epsrel=1e-4)[0]
    found = grams([road((0, -200), (0, 110), 12)], [[15, 120, 1.5]], wind_from=wind_from)
    assert found[0] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_splitting_reversing_and_turning_change_nothing(seed):
    random = np.random.default_rng(seed)
    width, wind_from = [0, 9, 25][seed % 3], [180, 270, 33, 181, 300, 0][seed]
    places = np.vstack([random.uniform(-150, 150, (40, 2)), [[0, 10], [3, -100], [0, 130]]])

    def result(cuts, degrees=0.0):
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        turn = np.array([[cos, -sin], [sin, cos]])  # clockwise, as bearings run
        ends = [tuple(np.array([0, y]) @ turn + 5000) for y in cuts]
        roads = [road(a, b, width, wake=True) for a, b in pairwise(ends)]
        points = np.column_stack([places @ turn + 5000, np.full(len(places), 1.5)])
        return grams(roads, points, "ACDEFB"[seed], 2, wind_from + degrees, Curves())

    whole = result([-100, 100])
    assert whole.max() > 0.01
    for other in (result([-100, -37, 10, 100]), result([100, -100]), result([-100, 100], 71.3)):
        assert other == pytest.approx(whole, rel=1e-4, abs=1e-9)


def test_a_stack_has_the_gaussian_plume_and_nothing_upwind():
    stack = Stack("", (10, 20), StackRelease(10), ONE)
    found = grams([stack], [[310, 20, 0], [810, 70, 0], [-300, 20, 0]])
    expected = [point_plume(300, 0, 10, 0), point_plume(800, 50, 10, 0), 0]
    assert found == pytest.approx(expected, rel=0.01)


def test_far_downwind_a_low_lid_leaves_the_layer_evenly_filled():
    points = [[5000, 0, 1.5], [5000, 0, 45], [5000, 0, 80]]
    assert grams([road()], points, "B", lid=50) == pytest.approx([1 / 200, 1 / 200, 0], rel=0.01)
    mean_ms = describe_air(4.0, 10, 0.1, "D").wind_at(np.linspace(0, 50, 999)).mean()
    filled = 1 / (50 * mean_ms)
    found = grams([road()], points, curves=Curves(), lid=50)
    assert found == pytest.approx([filled, filled, 0], rel=0.01)


def test_hot_gases_rise_as_briggs_found():
    # A buoyancy flux of 9.806 × 10 × 2² × 100 / (4 × 388.15) = 25.26 m⁴/s³.
    neutral, stable = (describe_air(5, 10, 0.1, name) for name in "DF")
    assert plume_rise_m(neutral, 5, 2, 10, 115) == pytest.approx(48.3, abs=0.1)
    assert plume_rise_m(stable, 5, 2, 10, 115) == pytest.approx(42.1, abs=0.1)
    assert plume_rise_m(neutral, 5, 2, 10, None) == pytest.approx(12)


def test_the_wake_dilutes_and_a_calm_spreads_to_both_sides():
    points = [[8, 0, 1.5], [-8, 0, 1.5]]
    still, stirred = (
        grams([road(width=10, wake=wake)], points, curves=Curves()) for wake in (False, True)
    )
    assert stirred[0] < 0.7 * still[0]
    assert stirred[1] < 0.01 * stirred[0]
    calm = grams([road(width=10, wake=True)], points, "F", wind=0, curves=Curves())
    assert calm[0] == pytest.approx(calm[1])
    assert calm[0] > stirred[0]


@pytest.mark.slow
def test_the_mean_of_binned_hours_is_that_of_each_hour_alone():
    random, count = np.random.default_rng(2), 300
    hours = []
    for wind in 4 * random.weibull(1.8, count):
        stability = float(random.choice([-1, 1]) * random.lognormal(4.5, 1))
        air = describe_air(wind, 10, 0.2, stability, None, random.uniform(200, 1200))
        hours.append(Hour(air, random.normal(240, 80) % 360))
    busy = np.array([3.0 if hour.air.inverse_obukhov_per_m < 0 else 0.5 for hour in hours])
    first = road((-200, -50), (200, 80), 12, 0, True, busy)
    stack = Stack("", (-300, 0), StackRelease(20, 1, 8, 120), np.array([300.0]))
    sources = [first, replace(first, start=(0, -300), rates=ONE), stack]
    points = np.column_stack([random.uniform(-400, 400, (60, 2)), np.full(60, 1.5)])
    alone = [one_hour(sources, hour, points, Curves(), at) for at, hour in enumerate(hours)]
    found = mean_of_hours(sources, hours, points, Curves())
    assert found == pytest.approx(np.mean(alone, axis=0), rel=0.03)


def test_no2_is_limited_by_ozone_or_follows_the_published_curve():
    nox = 1.9125 * np.array([10.0, 50.0, 100.0, 500.0])
    assert added_no2_ug_m3(nox, 30, 0.2, 0) / 1.9125 == pytest.approx([10, 40, 50, 130], rel=1e-3)
    curve = added_no2_ug_m3(nox[1:], None, 0.2, 0) / 1.9125
    assert curve == pytest.approx([25.73, 35.77, 66.49], rel=1e-3)


def test_the_class_follows_wind_sun_and_cloud():
    cases = [(1, "strong", 0), (4, "weak", 0), (2.5, "night", 2), (2.5, "night", 6), (1, "weak", 8)]
    assert [pasquill_class(*case) for case in cases] == list("ACFED")
    noon = parse_time("2026-06-21T12:02")
    assert sun_elevation_deg(noon, 51.5, 0) == pytest.approx(90 - 51.5 + 23.44, abs=0.2)
    assert sun_elevation_deg(noon, 0, 90) == pytest.approx(0, abs=0.5)
    by_hour = [class_at(noon + 3600 * later, 51.5, 0, 1.5, 0) for later in (0, 4, 7, 12)]
    assert by_hour == list("ABDF")
