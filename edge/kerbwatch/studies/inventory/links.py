"""The links of a census: their names, lengths and courses."""

import math
import re
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from kerbwatch.files.tables import Table
from kerbwatch.studies.cells import amounts, is_total, stated_unit, unit_scale
from kerbwatch.studies.inventory.census import Link, Position
from kerbwatch.studies.inventory.columns import Columns

NAME_ROLES = ("link", "direction", "lane")
PLACE_ROLES = ("length", "longitude", "latitude", "end_longitude", "end_latitude", "geometry")
EARTH_RADIUS_KM = 6371.0088
_LONGEST_WITHOUT_UNIT_KM = 100
_WKT = re.compile(r"(?:POINT|(?:MULTI)?LINESTRING) ?Z? ?\(+([-+\d.eE, ]+)\)+", re.IGNORECASE)


def distance_km(start: Position, end: Position) -> float:
    lon_1, lat_1, lon_2, lat_2 = map(math.radians, (*start, *end))
    across = math.cos(lat_1) * math.cos(lat_2) * math.sin((lon_2 - lon_1) / 2) ** 2
    return 2 * EARTH_RADIUS_KM * math.asin(math.sqrt(math.sin((lat_2 - lat_1) / 2) ** 2 + across))


def read_links(
    table: Table, columns: Columns, lenient: bool
) -> tuple[list[Link], NDArray[np.int32]]:
    """The links, and the link of each row: −1 for a row of totals."""
    roles = columns.roles
    cells = [table.text(roles[role]) if role in roles else [""] * len(table) for role in NAME_ROLES]
    names = list(zip(*cells, strict=True))
    # A lone `all` or `total` is no total of anything here.
    varied = [len(set(column)) > 1 for column in cells]
    lengths, paths = _lengths_km(table, roles), _paths(table, roles)
    links: dict[tuple[str, ...], Link] = {}
    for row, (name, length_km, path) in enumerate(zip(names, lengths, paths, strict=True)):
        if any(several and is_total(part) for part, several in zip(name, varied, strict=True)):
            continue
        site, direction, lane = name
        if not site and "link" in roles and varied[0]:
            raise table.error("the link has no name", row, roles["link"])
        if length_km is None and len(path) > 1:
            length_km = sum(distance_km(*ends) for ends in pairwise(path))
            table.note("lengths that are not given come from the coordinates")
        place = f"{table.path}, line {table.lines[row]}"
        link = Link(site or table.path.stem, direction, lane, length_km, path, place)
        known = links.setdefault(name, link)
        if None not in (known.length_km, length_km) and known.length_km != length_km:
            if not lenient:
                cause = f"link {known.name} is {known.length_km:g} km long in an earlier row"
                raise table.error(cause, row, roles.get("length"))
            table.note("where a link's length varies between rows, the first is used")
        length_km = length_km if known.length_km is None else known.length_km
        links[name] = known._replace(length_km=length_km, path=known.path or path)
    numbers = {name: number for number, name in enumerate(links)}
    return list(links.values()), np.array([numbers.get(name, -1) for name in names], np.int32)


def _lengths_km(table: Table, roles: dict[str, int]) -> list[float | None]:
    if "length" not in roles:
        return [None] * len(table)
    column = roles["length"]
    lengths = amounts(table, column, required=False) * unit_scale(table, column, "length", "km")
    if stated_unit(table, column, "length") is None:
        for row in np.flatnonzero(lengths > _LONGEST_WITHOUT_UNIT_KM)[:1]:
            cause = f"is {lengths[row]:g} in metres? Give --unit length=m or --unit length=km"
            raise table.error(cause, int(row), column)
    return [None if math.isnan(length) else length for length in lengths.tolist()]


def _paths(table: Table, roles: dict[str, int]) -> list[tuple[Position, ...]]:
    paths: list[tuple[Position, ...]] = [()] * len(table)
    for pair in (("longitude", "latitude"), ("end_longitude", "end_latitude")):
        if set(pair) <= roles.keys():
            points = zip(*(table.numbers(roles[role]).tolist() for role in pair), strict=True)
            paths = [
                path if math.isnan(lon + lat) else (*path, (lon, lat))
                for path, (lon, lat) in zip(paths, points, strict=True)
            ]
    if "geometry" in roles:
        paths = [_wkt(table, row, roles["geometry"]) or paths[row] for row in range(len(table))]
    for row, path in enumerate(paths):
        if any(abs(lon) > 180 or abs(lat) > 90 for lon, lat in path):
            raise table.error("coordinates must be longitude and latitude in degrees", row)
    return paths


def _wkt(table: Table, row: int, column: int) -> tuple[Position, ...]:
    cell = table.rows[row][column]
    if table.is_missing(cell):
        return ()
    match = _WKT.fullmatch(cell)
    try:
        points = [point.split() for point in (match[1] if match else "").split(",")]
        return tuple((float(lon), float(lat)) for lon, lat, *_ in points)
    except ValueError:
        raise table.error("expected a POINT or one LINESTRING in WKT", row, column) from None
