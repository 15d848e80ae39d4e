"""A replay stores what its file holds, and nothing that the simulator had to assume."""

import pytest

from tests.support.edge import export
from tests.support.processes import kerbwatch

pytestmark = pytest.mark.slow


HOURS = [
    {"no2_ppb": 40, "so2_ppb": 25, "o2_percent": 20.9, "pm25_ugm3": 12.5, "laeq_db": 70},
    {"no2_ppb": 55, "temperature_c": -14, "pm25_ugm3": 80, "wind_ms": 3.2, "wind_deg": 355},
    {"no2_ppb": 70, "pressure_hpa": 866.4, "wind_ms": 1.5, "laeq_db": 61},
]


def test_hourly_readings_with_gaps(tmp_path):
    names = sorted({name for hour in HOURS for name in hour})
    lines = [",".join(["time", *names])]
    for i, hour in enumerate(HOURS):
        lines.append(",".join([f"2024-03-13 0{i}:00", *(str(hour.get(n, "")) for n in names)]))
    (tmp_path / "air.csv").write_text("\n".join(lines))
    kerbwatch("demo", "--scenario", tmp_path / "air.csv", "--data-dir", tmp_path, "--exit")

    rows = export(tmp_path / "kerbwatch.toml", "readings", "--every", "1h")
    for row, hour in zip(rows, HOURS, strict=True):
        stored = {name: float(row[name]) for name in names if row[name]}
        assert stored == pytest.approx(hour, rel=0.01)
        assert not row.keys() & {"humidity_percent", "pm1_ugm3", "pm10_ugm3", "lafmax_db"}
    assert float(rows[0]["heard_percent"]) > 0
