"""Times `kerbwatch disperse` on 100 links and a 100 × 100 grid, for an hour and for a year.

    python -m tests.benchmarks.dispersion [--check-links N]

The year's means are compared with computing each of its 8,760 hours alone. That is slow, so it is
done for N links (default 3) at every point of the grid. `--check-links 100` takes over an hour.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import tomli_w

from kerbwatch.core.times import iso_time
from kerbwatch.studies.dispersion.model import run_case
from kerbwatch.studies.dispersion.scenario import load_case

HOURS = 8760
YEAR_START = 1_735_689_600


def links(random):
    """Each has its own direction, width and course through the day."""
    for _ in range(100):
        start, heading = random.uniform(-1000, 1000, 2), random.uniform(0, 2 * np.pi)
        end = start + random.uniform(100, 800) * np.array([np.cos(heading), np.sin(heading)])
        day = 1 - 0.8 * np.cos((np.arange(24) - 2) * np.pi / 12)
        yield {
            "start": start.tolist(),
            "end": end.tolist(),
            "width_m": float(random.choice([7, 10, 14, 20])),
            "g_per_m_s": random.uniform(1e-4, 1e-3),
            "by_hour": (day * random.uniform(0.7, 1.3, 24)).tolist(),
        }


def weather_rows(random):
    yield "time,wind_ms,wind_deg,cloud_oktas,mixing_height_m"
    for hour in range(HOURS):
        wind_ms = 4 * random.weibull(1.8)
        wind_deg = np.degrees(random.vonmises(4, 0.8)) % 360
        lid_m = (700 - 500 * np.cos((hour - 3) * np.pi / 12)) * random.lognormal(0, 0.3)
        time_text = iso_time(YEAR_START + 3600 * hour)
        yield f"{time_text},{wind_ms:.2f},{wind_deg:.1f},{random.integers(9)},{lid_m:.0f}"


def run_command(label, scenario):
    began = time.perf_counter()
    command = [sys.executable, "-m", "kerbwatch", "disperse", str(scenario), "--json"]
    # An installed package has its bytecode, which the first run leaves here.
    bytecode = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(scenario.parent)}
    quiet = subprocess.DEVNULL
    child = subprocess.Popen(command, stdout=quiet, stderr=quiet, env=os.environ | bytecode)
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, f"{command} failed"
    print(
        f"{label}, whole command: {time.perf_counter() - began:.2f} s, "
        f"{usage.ru_utime + usage.ru_stime:.2f} s of CPU, {usage.ru_maxrss / 1024:.0f} MB",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check-links", type=int, default=3)
    checked = parser.parse_args().check_links
    random = np.random.default_rng(1)
    scenario = {
        "origin": {"latitude": 47.9, "longitude": 1.9},
        "grid": {"x_m": [-1200, 1200], "y_m": [-1200, 1200], "points": [100, 100]},
        "links": list(links(random)),
    }
    with tempfile.TemporaryDirectory() as name:
        hour, year = Path(name, "hour.toml"), Path(name, "year.toml")
        weather = {"wind_ms": 3.0, "wind_from_deg": 230.0, "stability": "D"}
        hour.write_text(tomli_w.dumps(scenario | {"weather": weather}))
        year.write_text(tomli_w.dumps(scenario | {"weather": {"file": "weather.csv"}}))
        Path(name, "weather.csv").write_text("\n".join(weather_rows(random)))
        run_command("One hour, compiling first", hour)
        run_command("One hour", hour)
        run_command("A year", year)
        case = load_case(year)
    if checked:
        case = replace(case, sources=case.sources[:checked])
        together, alone = (run_case(case, each).grid["ug_m3"] for each in (False, True))
        errors = abs(together / alone - 1)
        print(
            f"Annual means of {checked} links against each hour alone: "
            f"worst {errors.max():.2%}, mean {errors.mean():.2%}"
        )


if __name__ == "__main__":
    main()
