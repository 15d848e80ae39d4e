"""A user's own table as a scenario: readings or vehicles, told apart by what it holds."""

import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

from kerbwatch.core.quantities import QUANTITIES
from kerbwatch.files.tables import (
    Table,
    TableOptions,
    quantity_of,
    read_series,
    read_table,
    read_times,
)
from kerbwatch_sim.scenarios.passes import count_header, named_columns, passes_world
from kerbwatch_sim.scenarios.readings import readings_world
from kerbwatch_sim.world import World

_WEATHER = {name for name, each in QUANTITIES.items() if each.kind == "weather"}
_UNDATED_DAYS_AGO = 30


def table_world(path: Path, options: TableOptions, now: int) -> tuple[World, list[str]]:
    table = read_table(path, options)
    station = _station_name(path)
    first_day = datetime.fromtimestamp(now, UTC).date() - timedelta(days=_UNDATED_DAYS_AGO)
    if _holds_vehicles(table):
        times = read_times(table, events=True, undated_from=first_day)
        world, zone = passes_world(station, table, times), times.zone
        table.note(f"each of the {len(table):,} rows is one vehicle")
    else:
        readings = read_series(table, average_repeats=True, undated_from=first_day)
        world, zone = readings_world(station, readings), readings.zone
    last = max(frame.start for frame in world.frames)
    if last > now:
        table.note(f"the file runs to {datetime.fromtimestamp(last, UTC)}, which is in the future")
    world = replace(world, site={"timezone": _zone_name(zone)})
    return world, [f"{path.name}: {note}" for note in table.notes]


def _station_name(path: Path) -> str:
    """The file's name, less whatever would need quoting in a topic, a URL or a shell."""
    stem = Path(path.name.removesuffix(".gz")).stem
    return re.sub(r"[^\w-]+", "-", stem).strip("-")[:64] or "replay"


def _holds_vehicles(table: Table) -> bool:
    quantities = set(filter(None, map(quantity_of, [*table.headers, *table.options.columns])))
    roles = named_columns(table)
    # A counter may log the weather beside each vehicle, and an air station its wind as `speed`.
    if quantities - _WEATHER or (quantities and not roles.keys() & {"label", "length"}):
        return False
    if table.find("parameter", "pollutant") is not None:
        return False
    if header := count_header(table):
        raise table.error(
            f"{header!r} suggests counts for each interval; "
            "a scenario needs a row for each vehicle, or readings of the air"
        )
    return bool(roles) or not table.has_header or len(table.headers) == 1


def _zone_name(zone: tzinfo) -> str:
    if isinstance(zone, ZoneInfo):
        return zone.key
    hours, rest = divmod(zone.utcoffset(None) or timedelta(), timedelta(hours=1))
    # The zone database names whole-hour offsets only, and with their sign reversed.
    return f"Etc/GMT{-hours:+d}" if hours and hours >= -12 and not rest else "UTC"
