"""Holds SQLite and the store against what the stations wrote."""

import json
import math
from collections import Counter, defaultdict
from contextlib import closing
from typing import NamedTuple

import httpx
import msgspec

from kerbwatch.server.store.database import open_database
from kerbwatch.server.store.reader import Reader

_DAY_S = 86_400
_FIELDS = ("start", "uptime", "seconds", "values", "raw", "serials", "counted_seconds")


class Row(NamedTuple):
    """A record in SQLite. `start` is the time that it is filed under, and `grams` its emissions."""

    station: str
    log: str
    seq: int
    start: int | None
    content: dict
    grams: dict


class Finding(NamedTuple):
    place: str
    what: str  # lost, doubled, altered, never written or set aside
    station: str
    seq: int | None
    detail: str = ""


def read_sqlite(data_dir):
    """The rows, and a finding for all that was set aside: these stations send nothing invalid."""
    with closing(open_database(data_dir)) as db:
        rows = [_row(interval) for interval in Reader(db).arrived_after(0, 2**31)]
        query = "SELECT name, seq, reason FROM set_aside JOIN stations ON stations.id = station_id"
        return rows, [Finding("SQLite", "set aside", *each) for each in db.execute(query)]


def _row(interval):
    record = interval.record
    content = {name: getattr(record, name) for name in _FIELDS} | {
        "flags": {name: sorted(flags) for name, flags in record.flags.items()},
        "vehicles": record.vehicles and [msgspec.structs.astuple(one) for one in record.vehicles],
    }
    grams = interval.total_grams()
    return Row(interval.station, interval.log, record.seq, interval.start, content, grams)


def read_store(url):
    """By station and ms, the value of each series. A class's name ends that of its series."""
    with httpx.Client(base_url=url, timeout=60, trust_env=False) as client:
        client.get("/internal/force_flush").raise_for_status()
        answer = client.get("/api/v1/export", params={"match[]": '{station!=""}'})
    points = defaultdict(dict)
    for series in map(json.loads, answer.raise_for_status().text.splitlines()):
        tags = series["metric"]
        name = tags["__name__"].removeprefix("kerbwatch_")
        name += f" {tags['class']}" if "class" in tags else ""
        for time_ms, value in zip(series["timestamps"], series["values"], strict=True):
            point = points[tags["station"], time_ms]
            point[f"{name} again" if name in point else name] = value
    return dict(points)


def check_sqlite(written, rows, now_s):
    """`written` lists each station's writes. One that was cut short may be there or not."""
    writes, found = defaultdict(list), defaultdict(list)
    for station, own in written.items():
        for each in own:
            writes[station, each.log, each.seq].append(each)
    for row in rows:
        found[row.station, row.log, row.seq].append(row)
    for key in sorted(writes.keys() | found.keys()):
        for what, detail in _judge_rows(writes[key], found[key], now_s):
            yield Finding("SQLite", what, key[0], key[2], detail)


def _judge_rows(writes, rows, now_s):
    durable = [each for each in writes if each.durable]
    if len(durable) > 1:
        yield "lost", "its number was used again"
    if durable and not rows:
        yield "lost", ""
    if len(rows) > 1:
        yield "doubled", ""
    forms = [form for each in durable or writes for form in each.forms()]
    for row in rows:
        start = row.content["start"]
        if not writes:
            yield "never written", str(row.content)
        elif row.content not in forms:
            yield "altered", _differences(forms[0], row.content)
        elif row.start != (start if start and start < now_s + _DAY_S else None):
            yield "altered", f"filed under {row.start}, not {start}"


def check_store(rows, points, never_taken):
    """`rows` have been held against the flash. Each dated one must be in the store once."""
    by_seq = defaultdict(list)
    for (station, time_ms), point in points.items():
        by_seq[station, point.get("readings_seq")].append((time_ms, point))
    for row in rows:
        if row.start is None:
            continue
        found = by_seq.pop((row.station, row.seq), [])
        if len(found) != 1:
            yield Finding("store", "doubled" if found else "lost", row.station, row.seq)
        for time_ms, point in found:
            expected = _expected_point(row)
            if (f"kerbwatch_traffic,station={row.station}", time_ms) in never_taken:
                expected = {k: v for k, v in expected.items() if not k.startswith("traffic_")}
            if detail := _judge_point(expected | {"start": row.start}, point, time_ms):
                yield Finding("store", "altered", row.station, row.seq, detail)
    for (station, seq), found in by_seq.items():
        for time_ms, _ in found:
            yield Finding("store", "never written", station, seq, f"points at {time_ms} ms")


def _expected_point(row):
    """The series of docs/reference/data-access.md. Here a vehicle's label is its class."""
    content = row.content
    expected = {f"readings_{name}": value for name, value in content["values"].items()}
    expected |= {"readings_seq": row.seq, "readings_seconds": content["seconds"]}
    if (vehicles := content["vehicles"]) is not None:
        expected["traffic_counted_seconds"] = content["counted_seconds"]
        expected["traffic_count"] = len(vehicles)
        for direction in (0, 1):
            expected[f"traffic_count_{direction}"] = sum(one[1] == direction for one in vehicles)
        if vehicles:
            expected["traffic_speed_kmh"] = sum(one[3] for one in vehicles) / len(vehicles)
        for label, count in Counter(one[2] for one in vehicles).items():
            expected[f"classes_count {label}"] = count
    return expected | {f"emissions_{name}_g": grams for name, grams in row.grams.items()}


def _judge_point(expected, point, time_ms):
    found = {name.removesuffix("_flagged"): value for name, value in point.items()}
    found["start"] = time_ms // 1000
    # Series that follow from these, such as flow and state, are not worked out a second time.
    checked = ("readings_", "classes_count ", "emissions_")
    surplus = {
        name
        for name in found
        if name.endswith(" again") or (name.startswith(checked) and not name.endswith("_flags"))
    }
    wrong = [
        name
        for name in sorted(expected.keys() | surplus)
        if not math.isclose(expected.get(name, math.nan), found.get(name, math.nan), rel_tol=1e-10)
    ]
    return "; ".join(f"{name}: {found.get(name)}, not {expected.get(name)}" for name in wrong)


def _differences(expected, found):
    return "; ".join(
        f"{name}: {found[name]}, not {value}"
        for name, value in expected.items()
        if found[name] != value
    )
