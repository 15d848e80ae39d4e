"""Against measurements and another model, through scenario files. `pytest -s` prints figures."""

import csv
import json

import numpy as np
import pytest
import tomli_w
from scipy.integrate import quad

from kerbwatch.studies.dispersion.model import run_case
from kerbwatch.studies.dispersion.scenario import load_case
from tests.support.needs import shared_file


def modelled_ug_m3(folder, **scenario):
    path = folder / "scenario.toml"
    path.write_text(tomli_w.dumps(scenario))
    return run_case(load_case(path)).receptors["ug_m3"]


def within_two(ratios):
    return np.mean((ratios >= 0.5) & (ratios <= 2))


@pytest.mark.parametrize(("test", "count", "least"), [("1", 66, 0.95), ("5", 49, 0.73)])
def test_idaho_falls_tracer(tmp_path, test, count, least):
    with shared_file("dispersion/idaho_falls.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["test"] == test and row["obs_ppb"]]
    pairs = []
    for row in ({key: float(cell) for key, cell in row.items()} for row in rows):
        weather = {"wind_ms": row["ws_3m"], "wind_height_m": 3.0, "wind_from_deg": row["wd_deg"]}
        weather |= {"roughness_m": 0.053, "obukhov_m": row["L_m"], "friction_ms": row["ustar"]}
        link = {"start": [0, -500], "end": [0, 500], "height_m": 1, "width_m": 0}
        link |= {"g_per_m_s": row["q_g_m_s"], "traffic_wake": False}
        receptors = [[row["x_m"], 0, row["z_m"]]]
        found = modelled_ug_m3(tmp_path, receptors=receptors, weather=weather, links=[link])
        pairs.append((row["obs_ppb"], found[0] / 5.34))
    seen, model = np.array(pairs).T
    bias = 2 * (seen.mean() - model.mean()) / (seen.mean() + model.mean())
    nmse = ((seen - model) ** 2).mean() / (seen.mean() * model.mean())
    print(f"test {test}: {within_two(model / seen):.0%} within 2, bias {bias:.2f}, NMSE {nmse:.3f}")
    assert len(pairs) == count
    assert within_two(model / seen) >= least


@pytest.mark.parametrize("wind_height_m", [3, 10])
def test_caline3_examples_at_grade(tmp_path, wind_height_m):
    """Ambient air is left out, as it would flatter. Mixed examples count by at-grade links."""
    ratios = {True: [], False: []}
    for case in json.loads(shared_file("dispersion/caline3_cases.json").read_text()):
        level = [link["type"] == "AG" for link in case["links"]]
        links = [
            {"start": [link["x1"], link["y1"]], "end": [link["x2"], link["y2"]]}
            | {"width_m": link["mixing_width_m"], "vehicles_per_hour": link["veh_per_h"]}
            | {"g_per_km": link["ef_g_per_mile"] / 1.609344}
            for link in case["links"]
            if link["type"] == "AG"
        ]
        if not links:
            continue
        weather = {key: case[key] for key in ("wind_from_deg", "stability", "mixing_height_m")}
        weather |= {"wind_ms": case["wind_m_s"], "roughness_m": case["z0_cm"] / 100}
        weather |= {"wind_height_m": wind_height_m}
        receptors = [[at["x"], at["y"], at["z"]] for at in case["receptors"]]
        found = modelled_ug_m3(tmp_path, receptors=receptors, weather=weather, links=links)
        for ppm, at in zip(found * 0.0245 / 28, case["receptors"], strict=True):
            expected = np.dot(at["per_link_ppm"], level)
            # CALINE3 prints tenths, so its zero agrees with anything that rounds to it.
            ratios[all(level)].append(ppm / expected if expected else 1 if ppm < 0.05 else np.inf)
    wholly, every = np.array(ratios[True]), np.array(ratios[True] + ratios[False])
    print(f"wholly at grade: {wholly.round(2)}; all {len(every)}: {within_two(every):.0%}")
    assert (len(wholly), len(every)) == (8, 56)
    assert within_two(wholly) >= 0.9
    assert within_two(every) >= 0.9


@pytest.mark.parametrize(("friction", "obukhov"), [(0.5, -100), (0.3, -25), (0.2, -8), (0.15, -3)])
def test_convective_air_against_two_scalings(tmp_path, friction, obukhov):
    """R-LINE's vertical spread without its meander, and free convection's 0.9·X^-3/2."""

    def wind(height):
        return friction / 0.4 * quad(lambda z: (1 - 16 * z / obukhov) ** -0.25 / z, 0.05, height)[0]

    weather = {"wind_ms": wind(3), "wind_height_m": 3, "wind_from_deg": 270, "roughness_m": 0.05}
    weather |= {"obukhov_m": obukhov, "friction_ms": friction, "mixing_height_m": 1000}
    link = {"start": [0, -2e4], "end": [0, 2e4], "height_m": 1, "width_m": 0}
    link |= {"g_per_m_s": 1e-6, "traffic_wake": False}
    x = np.array([50.0, 100.0, 180.0])
    receptors = [[at, 0, 1.5] for at in x.tolist()]
    found = modelled_ug_m3(tmp_path, receptors=receptors, weather=weather, links=[link])

    convective = friction * (1000 / 0.4 / -obukhov) ** (1 / 3)
    gusts = np.sqrt(2) * np.hypot(1.9 * friction, 0.6 * convective)
    speed = np.full(3, wind(3))
    for _ in range(20):
        depth = 0.57 * friction * x / speed * (1 + 1.5 * friction / speed * x / -obukhov)
        speed = np.hypot([wind(0.8 * each) for each in depth], gusts)
    images = np.exp(-0.5 * (0.5 / depth) ** 2) + np.exp(-0.5 * (2.5 / depth) ** 2)
    to_rline = found / (images / (np.sqrt(2 * np.pi) * depth * speed))
    scaled = convective * x / wind(100) / 1000
    to_free = (found / (0.9 * scaled**-1.5 / wind(100) / 1000))[(scaled > 0.03) & (scaled < 0.23)]
    print(f"L {obukhov}: R-LINE {to_rline.round(2)}, free convection {to_free.round(2)}")
    ratios = np.append(to_rline, to_free)
    assert len(to_free)
    assert (abs(np.log(ratios)) < np.log(1.5)).all()
