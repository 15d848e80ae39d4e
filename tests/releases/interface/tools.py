"""The output of the studies, and of the other commands that need only files."""

import math
import random
from datetime import datetime, timedelta

from tests.releases.interface import footage
from tests.releases.interface.reading import columns, json_keys, output

STUDIES = [
    "attribute --example town",
    "disperse --example junction",
    "disperse --example ulaanbaatar",
    "drive --example tehran",
    "factors fit --example tehran",
    "factors fit --example ulaanbaatar",
    "factors list",
    "factors show emep-2019",
    "factors show emep-2019 car",
    "factors show tehran-1997 car",
    "forecast --example ulaanbaatar",
    "inventory --example hebron",
    "inventory --example ulaanbaatar --detail",
    "mixing-height --example winter",
    "pattern --example ulaanbaatar",
    "stationary --example tehran",
    "stationary fuel.csv --districts districts.csv --temperatures air.csv --roads roads.json",
    "survey-map --example junction",
]
_LINE = "--line " + ",".join(map(str, footage.LINE))
_ROAD = " ".join("--road " + ",".join(map(str, point)) for point in footage.ROAD)
LINES = [
    "aqi pm25 12 40",
    "aqi pm25 12 40 35 --nowcast",
    "assess air.csv",
    "assess air.csv --standard who-2021",
    "calibrate fit air.csv --reference no2_ugm3 --inputs signal_mv,temperature_c",
    "calibrate fit air.csv --reference pm25_ugm3 --inputs signal_mv --model linear",
    f"count road.avi {_LINE} {_ROAD}",
    f"counter score road.avi manual.csv {_LINE}",
    f"counter setup --source road.avi {_LINE} {_ROAD}",
    "demo --scenario hebron --hours 0.05 --exit",
    "factors get emep-2019 car nox --speed 30",
    "factors import exhaust.csv",
    "init edge --station a --host 127.0.0.1",
]
JSON_LINES = STUDIES + LINES
_FILES = {
    "manual.csv": "time,direction,label\n0:03,0,car\n0:05,1,car\n",
    "districts.csv": "district,share\nnorth,0.4\nsouth,0.6\n",
    "fuel.csv": "name,sector,fuel,amount,unit,source,effective_height_m,hours_per_year\n"
    "plant,power,heavy_oil,1000,kl,point,80,8000\nhomes,household,kerosene,1000,kl,area,,\n",
    "exhaust.csv": "category,fuel,segment,euro,pollutant,vmin_kmh,vmax_kmh,alpha,beta,gamma,"
    "delta,epsilon,zita,hta,reduction_factor,check_speed_kmh,check_value\n"
    "PC,petrol,Medium,IV,CO,10,130,0,0,2,0,0,0,1,0,15,2\n",
}


def observe(folder):
    _write_a_year_of_air(folder / "air.csv")
    footage.write_recording(folder / "road.avi")
    for name, text in _FILES.items():
        (folder / name).write_text(text)
    roads = output(folder, "inventory --example hebron --json")
    (folder / "roads.json").write_text(roads, encoding="utf-8")
    seen = observe_studies(folder, STUDIES)
    seen["--json"] |= json_keys(folder, LINES)
    return seen


def observe_studies(folder, lines):
    """Each study's document, the tables of `--csv FOLDER`, and the one of `--csv FILE`."""
    documents, tables = {}, {}
    for number, line in enumerate(lines):
        saved = folder / f"study-{number}"
        (documents[line],) = json_keys(folder, [f"{line} --csv {saved.name}"]).values()
        output(folder, f"{line} --csv {saved.name}.csv --json")
        files = {f"FOLDER/{path.name}": path for path in saved.iterdir()}
        for name, path in (files | {"FILE.csv": saved.with_suffix(".csv")}).items():
            tables[f"{line} --csv {name}"] = columns(path.read_text(encoding="utf-8"))
    return {"--json": documents, "CSV columns": tables}


def _write_a_year_of_air(path):
    chance = random.Random(1)
    lines = ["time,no2_ugm3,o3_ugm3,pm25_ugm3,pm10_ugm3,laeq_db,temperature_c,signal_mv"]
    for hour in range(365 * 24):
        time = datetime(2025, 1, 1) + timedelta(hours=hour)
        no2, warmth = chance.uniform(5, 220), 15 + 10 * math.sin(hour / 4)
        signal_mv = 240 + 0.3 * no2 + 0.5 * warmth + chance.gauss(0, 1)
        values = (no2, 150 - no2 / 2, no2 / 3, no2 / 2, 55 + no2 / 10, warmth, signal_mv)
        lines.append(",".join([f"{time:%Y-%m-%dT%H:%MZ}", *(f"{each:.1f}" for each in values)]))
    path.write_text("\n".join(lines) + "\n")
