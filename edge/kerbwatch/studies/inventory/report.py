"""An inventory as tables, JSON and plots, and as GeoJSON for maps and for `disperse`."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from markupsafe import Markup

from kerbwatch.core.array_averaging import Floats
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.quantities import label
from kerbwatch.studies.geography import Position
from kerbwatch.studies.inventory.totals import Inventory, speed_steps
from kerbwatch.studies.inventory.year import MONTH_DAYS
from kerbwatch.studies.results import Results, ResultTable, Row, chart, or_none

Tonnes = dict[str, float | None]

_FORMAT = 1


def inventory_results(inventory: Inventory, title: str, notes: list[str], detail: bool) -> Results:
    document = _document(inventory)
    return Results(
        f"Road emissions of {title}",
        document,
        _tables(inventory, document) + ([_detail_table(inventory)] if detail else []),
        [*notes, *inventory.days.notes, *_notes(inventory, document)],
        lambda: _figures(inventory, document),
        main_table="detail" if detail else "links",
    )


def _named(inventory: Inventory, values: Floats, vehicle_class: str = "") -> Tonnes:
    """The values by pollutant. One for which the class has no factor is None, not zero."""
    return {
        pollutant: None
        if vehicle_class in inventory.lacking.get(pollutant, ()) and not value
        else value
        for pollutant, value in zip(inventory.pollutants, values.tolist(), strict=True)
    }


def _document(inventory: Inventory) -> dict[str, Any]:
    days, total = inventory.days, inventory.link_tonnes.sum(axis=0)
    vehicles = inventory.vehicles.sum(axis=0)
    month_shares = inventory.year.month_levels * MONTH_DAYS / MONTH_DAYS.sum()
    counted = days.counted_hours > 0
    return {
        "vehicles_per_year": round(vehicles.sum()),
        "vehicle_km_per_year": float(vehicles @ inventory.lengths_km),
        "tonnes_per_year": _named(inventory, total),
        "factors": inventory.versions,
        "days": inventory.year.days,
        "coverage": float(days.coverage.mean()),
        "incomplete": {pollutant: sorted(names) for pollutant, names in inventory.lacking.items()},
        "classes": {
            name: {
                "vehicles_per_year": round(inventory.vehicles[number].sum()),
                "tonnes_per_year": _named(inventory, np.sum(list(ages.values()), axis=0), name),
                "ages": {age: _named(inventory, tonnes, name) for age, tonnes in ages.items()},
            }
            for number, (name, ages) in enumerate(inventory.tonnes_by_age.items())
        },
        "kg_per_hour": {
            kind: dict(zip(inventory.pollutants, (grams.T / 1000).tolist(), strict=True))
            for kind, grams in zip(inventory.year.days, inventory.hour_grams, strict=True)
        },
        "tonnes_by_month": [_named(inventory, total * share) for share in month_shares],
        "links": [
            {
                "link": link.name,
                "length_km": link.length_km,
                "counted_hours": float(days.counted_hours[at]),
                "coverage": float(days.coverage[at]),
                "vehicles_per_year": round(vehicles[at]) if counted[at] else None,
                "tonnes_per_year": _named(inventory, inventory.link_tonnes[at])
                if counted[at] and link.length_km is not None
                else dict.fromkeys(inventory.pollutants),
            }
            for at, link in enumerate(days.links)
        ],
    }


def _tables(inventory: Inventory, document: dict[str, Any]) -> list[ResultTable]:
    tonnes = [f"{pollutant}_t" for pollutant in inventory.pollutants]
    classes = document["classes"]
    link_keys = ("link", "length_km", "counted_hours", "coverage", "vehicles_per_year")
    class_rows = [
        (name, float(about["vehicles_per_year"]), *about["tonnes_per_year"].values())
        for name, about in (*classes.items(), ("total", document))
    ]
    age_rows = [
        (name, age, *values.values())
        for name, about in classes.items()
        for age, values in about["ages"].items()
    ]
    link_rows = [
        (*(link[key] for key in link_keys), *link["tonnes_per_year"].values())
        for link in document["links"]
    ]
    hour_rows = [
        (kind, hour, *(kg[hour] for kg in by_pollutant.values()))
        for kind, by_pollutant in document["kg_per_hour"].items()
        for hour in range(24)
    ]
    month_rows = [(n, *each.values()) for n, each in enumerate(document["tonnes_by_month"], 1)]
    kilograms = [f"{pollutant}_kg" for pollutant in inventory.pollutants]
    aged, seasonal = len(age_rows) > len(classes), bool(inventory.year.calendar.month_factors)
    return [
        ResultTable(
            "classes", "A year by class", ["class", "vehicles_per_year", *tonnes], class_rows
        ),
        ResultTable("ages", "By age", ["class", "age", *tonnes], age_rows, aged, aged),
        ResultTable("links", "By link", [*link_keys, *tonnes], link_rows, len(link_rows) <= 20),
        ResultTable("hours", "By hour", ["day", "hour", *kilograms], hour_rows, False, False),
        ResultTable("months", "By month", ["month", *tonnes], month_rows, seasonal, seasonal),
    ]


def _detail_table(inventory: Inventory) -> ResultTable:
    days = inventory.days
    hours = [(kind, hour) for kind in inventory.year.days for hour in range(24)]

    def rows() -> Iterator[Row]:
        for at, link in enumerate(days.links):
            for number, name in enumerate(days.classes if days.counted_hours[at] else ()):
                speeds, flows = (
                    inventory.speeds_kmh(number)[at].ravel(),
                    days.flows[number, at].ravel(),
                )
                table = inventory.factors(at, name)
                length_km = np.nan if link.length_km is None else link.length_km
                known = np.where(np.isin(inventory.pollutants, table.lacking), np.nan, length_km)
                for age, g_per_km in table.by_age.items():
                    grams = g_per_km[speed_steps(speeds)] * flows[:, None] * known
                    numbers = np.column_stack([flows, speeds, grams])
                    for when, values in zip(hours, numbers, strict=True):
                        yield link.name, *when, name, age, *or_none(values)

    grams = [f"{pollutant}_g" for pollutant in inventory.pollutants]
    headings = ["link", "day", "hour", "class", "age", "vehicles_of_class", "speed_kmh", *grams]
    return ResultTable("detail", "Every link, hour, class and age", headings, rows, False, False)


def _notes(inventory: Inventory, document: dict[str, Any]) -> Iterator[str]:
    year = ", ".join(f"{kind} {days:.4g}" for kind, days in inventory.year.days.items())
    yield f"Estimated with {', '.join(inventory.versions)}. Days a year: {year} (--days)."
    hours = inventory.days.counted_hours
    yield (
        f"Coverage: {document['coverage'] * 100:.0f} % of the year's hours have a count from such "
        f"an hour; the median link was counted for {np.median(hours):,.4g} hours."
    )
    for pollutant, names in document["incomplete"].items():
        yield f"{pollutant} leaves out {', '.join(names)}, for which the set has no factor."
    if inventory.clamped_km:
        share = inventory.clamped_km / document["vehicle_km_per_year"]
        yield (
            f"{share * 100:.3g} % of vehicle-km are at speeds outside a curve's range, "
            "and count as its nearer end."
        )


def _figures(inventory: Inventory, document: dict[str, Any]) -> Iterable[Markup]:
    totals = document["tonnes_per_year"]
    shown = "nox" if "nox" in totals else inventory.pollutants[0]
    emitted = [pollutant for pollutant, tonnes in totals.items() if tonnes]
    shares = {
        name: [100 * (about["tonnes_per_year"][p] or 0) / totals[p] for p in emitted]
        for name, about in document["classes"].items()
        if any(about["tonnes_per_year"].values())
    }
    yield chart("Each class's share", emitted, shares, ("", "%"), bars=True)
    hourly = {kind: kg[shown] for kind, kg in document["kg_per_hour"].items()}
    caption = (
        f"{label(shown)} through the day; hours not counted singly are filled, as the notes say"
    )
    yield chart(caption, range(24), hourly, ("Hour", "kg an hour"))
    by_link = {link["link"]: link["tonnes_per_year"][shown] or 0 for link in document["links"]}
    top = sorted(by_link, key=by_link.__getitem__, reverse=True)[:20]
    if len(top) > 1:
        tonnes = {shown: [by_link[name] for name in top]}
        yield chart(
            f"The links with the most {label(shown)}", top, tonnes, ("", "t a year"), bars=True
        )


def write_geojson(inventory: Inventory, path: Path) -> list[str]:
    """Writes one feature a line, so that a large network is never held whole. Gives notes."""
    days = inventory.days
    links = [at for at, hours in enumerate(days.counted_hours) if hours]
    unplaced = sum(not days.links[at].path for at in links)
    if unplaced == len(links):
        raise KerbwatchError(
            "--geojson needs coordinates: latitude and longitude, or a geometry column in WKT"
        )
    about = {
        "format": _FORMAT,
        "factors": " ".join(inventory.versions),
        "days": inventory.year.days,
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as out:
        out.write(b'{"type":"FeatureCollection","kerbwatch":' + msgspec.json.encode(about))
        for number, at in enumerate(links):
            out.write(b",\n" if number else b',"features":[\n')
            out.write(msgspec.json.encode(_feature(inventory, at)))
        out.write(b"\n]}\n")
    return [f"Links with no coordinates in {path.name}: {unplaced:,}."] if unplaced else []


def _feature(inventory: Inventory, at: int) -> dict[str, Any]:
    link, pollutants = inventory.days.links[at], inventory.pollutants
    grams = inventory.g_per_km_h(at)
    by_day = {"average": np.average(grams, axis=0, weights=inventory.days_a_year)}
    by_day |= dict(zip(inventory.year.days, grams, strict=True))
    tonnes = zip(pollutants, inventory.link_tonnes[at].tolist(), strict=True)
    return {
        "type": "Feature",
        "geometry": _geometry(link.path),
        "properties": {
            "link": link.name,
            "length_km": link.length_km,
            "coverage": float(inventory.days.coverage[at]),
            "vehicles_per_year": round(inventory.vehicles[:, at].sum()),
            **{f"{p}_t_per_year": None if link.length_km is None else t for p, t in tonnes},
            "g_per_km_h": {
                kind: dict(zip(pollutants, hours.T.round(6).tolist(), strict=True))
                for kind, hours in by_day.items()
            },
        },
    }


def _geometry(path: tuple[Position, ...]) -> dict[str, Any] | None:
    if len(path) > 1:
        return {"type": "LineString", "coordinates": path}
    return {"type": "Point", "coordinates": path[0]} if path else None
