"""Stations' stored traffic as a census, with a link for each direction."""

import math
from collections.abc import Mapping
from datetime import datetime

import numpy as np

from kerbwatch.core.averaging import HOUR_S
from kerbwatch.core.config import Site
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.vehicles import VEHICLE_CLASSES
from kerbwatch.models.traffic.classify import DIRECTIONS
from kerbwatch.server.store.reader import Period, Reader
from kerbwatch.server.store.rollups import Rollups
from kerbwatch.studies.cells import some
from kerbwatch.studies.inventory.census import Census, Link, Position, Slot
from kerbwatch.studies.inventory.links import EARTH_RADIUS_KM


def stored_census(reader: Reader, sites: Mapping[str, Site], period: Period) -> Census:
    links: list[Link] = []
    slots: dict[Slot, int] = {}
    parts, silent = [], []
    for station, site in sites.items():
        rollups = Rollups(reader, station, site.timezone)
        hours = [hour for hour in rollups.hours(period) if hour.counted_seconds]
        if not hours:
            silent.append(station)
            continue
        codes = []
        sums = np.zeros((len(DIRECTIONS), 3, len(hours), len(VEHICLE_CLASSES)), np.float32)
        for row, hour in enumerate(hours):
            local = datetime.fromtimestamp(hour.start, rollups.zone)
            # A long record belongs wholly to the hour of its start, and is spread from there.
            slot = Slot(local.date(), "", local.hour * HOUR_S, hour.counted_seconds or 0.0)
            codes.append(slots.setdefault(slot, len(slots)))
            for tally in hour.tallies:
                column = list(VEHICLE_CLASSES).index(tally.vehicle_class)
                sums[tally.direction, :, row, column] += (
                    tally.count,
                    tally.timed,
                    tally.speed_sum_kmh,
                )
        for direction, (counts, timed, speed_sums) in zip(DIRECTIONS, sums, strict=True):
            with np.errstate(invalid="ignore"):
                speeds = speed_sums / timed
            parts.append((np.full(len(hours), len(links)), np.array(codes), counts, speeds))
            links.append(Link(station, str(direction), "", site.road_length_km, _course(site)))
    if not parts:
        raise KerbwatchError("no counted traffic is stored for that choice")
    link_codes, slot_codes, counts, speeds = map(np.concatenate, zip(*parts, strict=True))
    notes = [f"No traffic was counted at {some(silent)}."] if silent else []
    classes = list(VEHICLE_CLASSES)
    return Census(links, list(slots), classes, link_codes, slot_codes, counts, speeds, notes)


def _course(site: Site) -> tuple[Position, ...]:
    """A straight road centred on the station, or the station alone if its bearing is not set."""
    if site.latitude is None or site.longitude is None:
        return ()
    if site.road_bearing_deg is None:
        return ((site.longitude, site.latitude),)
    half_deg = math.degrees(site.road_length_km / 2 / EARTH_RADIUS_KM)
    north = half_deg * math.cos(math.radians(site.road_bearing_deg))
    east = half_deg * math.sin(math.radians(site.road_bearing_deg))
    east /= math.cos(math.radians(site.latitude))
    return tuple((site.longitude + side * east, site.latitude + side * north) for side in (-1, 1))
