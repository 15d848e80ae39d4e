"""From counts to an inventory, with the defaults that fill what the counts leave open."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from kerbwatch.files.tables import NO_OPTIONS, TableOptions
from kerbwatch.models.emissions import EmissionModel
from kerbwatch.studies.cells import some
from kerbwatch.studies.inventory.census import Census
from kerbwatch.studies.inventory.speeds import with_default_speeds, with_speed_file
from kerbwatch.studies.inventory.totals import Inventory
from kerbwatch.studies.inventory.typical_days import TypicalDays, typical_days
from kerbwatch.studies.inventory.year import Calendar, Year


@dataclass(frozen=True)
class Assumptions:
    calendar: Calendar
    models: Sequence[EmissionModel]  # one for each link
    default_speeds_kmh: Sequence[float]  # one for each link
    default_length_km: float | None = None
    speed_file: Path | None = None
    speed_file_options: TableOptions = NO_OPTIONS


def build_inventory(census: Census, given: Assumptions) -> Inventory:
    year = Year(given.calendar, census.slots)
    days = _with_lengths(typical_days(census, year), given.default_length_km)
    if given.speed_file:
        # Weighting measured speeds by an assumed day would only look more exact.
        by_hour = census.has_hours or given.calendar.hour_shares is not None
        options = given.speed_file_options
        days = with_speed_file(days, given.speed_file, options, year, by_hour=by_hour)
    speed_matters = any(model.depends_on_speed for model in set(given.models))
    days = with_default_speeds(days, given.default_speeds_kmh, say=speed_matters)
    return Inventory(days, year, given.models)


def _with_lengths(days: TypicalDays, default_km: float | None) -> TypicalDays:
    lacking = [link.name for link in days.links if link.length_km is None]
    if not lacking:
        return days
    if default_km is not None:
        note = f"{len(lacking):,} links have no length of their own, and take {default_km:g} km."
    elif len(lacking) == len(days.links):
        default_km, note = 1.0, "No length is given, so emissions are for 1 km (--length-km)."
    else:
        note = (
            f"{len(lacking):,} of {len(days.links):,} links have no length, so their vehicles are "
            f"in the total but their emissions are not (--length-km): {some(lacking)}."
        )
    links = [
        link._replace(length_km=default_km) if link.length_km is None else link
        for link in days.links
    ]
    return replace(days, links=links, notes=[*days.notes, note])
