"""Stationary emissions by source, sector, district and day, as tables, JSON and plots."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
from markupsafe import Markup

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import Table
from kerbwatch.files.user_files import read_limited
from kerbwatch.studies.cells import notes_of
from kerbwatch.studies.results import Results, ResultTable, chart, in_words
from kerbwatch.studies.stationary import districts, heating
from kerbwatch.studies.stationary.sources import POLLUTANTS, Source

STACK_K = 3.0
_NM3_PER_TONNE_SO2 = 1000 * 22.4 / 64
_ROAD_KEYS = {"sox": "so2", "nox": "nox", "co": "co", "hc": "voc", "spm": "pm10"}
_HEADINGS = [f"{pollutant}_t" for pollutant in POLLUTANTS]

Tonnes = Mapping[str, float]
_MAX_INVENTORY_BYTES = 200 * 2**20


class _RoadInventory(msgspec.Struct):
    tonnes_per_year: dict[str, float | None]
    vehicles_per_year: float


def read_road_tonnes(path: Path) -> dict[str, float]:
    content = read_limited(path, _MAX_INVENTORY_BYTES)
    try:  # PowerShell redirects output as UTF-16
        text = content.decode("utf-16" if content.startswith(b"\xff\xfe") else "utf-8-sig")
        tonnes = msgspec.json.decode(text, type=_RoadInventory).tonnes_per_year
    except (UnicodeDecodeError, RecursionError, msgspec.DecodeError) as error:
        raise KerbwatchError(f"{path}: not the output of `inventory --json`: {error}") from None
    return {own: value for own, key in _ROAD_KEYS.items() if (value := tonnes.get(key)) is not None}


def _sum(parts: Iterable[Tonnes]) -> dict[str, float]:
    parts = list(parts)
    found = [pollutant for pollutant in POLLUTANTS if any(pollutant in part for part in parts)]
    return {pollutant: sum(part.get(pollutant, 0.0) for part in parts) for pollutant in found}


def _grouped(sources: Iterable[Source], key: Callable[[Source], str]) -> dict[str, list[Source]]:
    groups = defaultdict(list)
    for source in sources:
        groups[key(source)].append(source)
    return groups


def _rows(tonnes: Mapping[str, Tonnes]) -> list[Sequence[object]]:
    return [(name, *map(values.get, POLLUTANTS)) for name, values in tonnes.items()]


class Report:
    """Starts with sectors and sources. Each further method adds a part."""

    def __init__(self, sources: Sequence[Source], roads: Tonnes | None) -> None:
        self._sources = sources
        groups = _grouped(sources, lambda source: source.sector)
        sectors = {name: _sum(each.tonnes for each in group) for name, group in groups.items()}
        total = _sum(sectors.values())
        self._notes: list[str] = []
        if roads is not None:
            sectors["roads"] = dict(roads)
            self._notes.append("The roads' so2, voc and pm10 stand beside sox, hc and spm.")
            if lacking := [pollutant for pollutant in total if pollutant not in roads]:
                self._notes.append(f"The shares of {', '.join(lacking)} lack the roads' part.")
        whole = _sum(sectors.values())
        shares = {
            name: {p: 100 * value / whole[p] for p, value in tonnes.items() if whole[p]}
            for name, tonnes in sectors.items()
        }
        self._document: dict[str, Any] = {
            "tonnes_per_year": total,
            "sectors": {
                name: {"tonnes_per_year": sectors[name], "percent": shares[name]}
                for name in sectors
            },
            "sources": [
                {
                    "name": source.name,
                    "source": source.kind,
                    "sector": source.sector,
                    "fuel": source.fuel,
                    "gj": source.activity if source.burns else None,
                    "tonnes_per_year": source.tonnes,
                }
                for source in sources
            ],
        }
        keys = ("name", "source", "sector", "fuel", "gj")
        lines = [
            (*(each[key] for key in keys), *map(each["tonnes_per_year"].get, POLLUTANTS))
            for each in self._document["sources"]
        ]
        by_sector = _rows({**sectors, "total": whole})
        self._tables = [
            ResultTable("sectors", "A year by sector", ["sector", *_HEADINGS], by_sector),
            ResultTable("shares", "Each sector's share, %", ["sector", *POLLUTANTS], _rows(shares)),
            ResultTable("sources", "By source", [*keys, *_HEADINGS], lines),
        ]
        bars = {name: list(map(percent.get, POLLUTANTS)) for name, percent in shares.items()}
        names = [in_words(pollutant) for pollutant in POLLUTANTS]
        self._figures: list[Callable[[], Markup]] = [
            lambda: chart("Each sector's share", names, bars, ("", "%"), bars=True)
        ]

    def add_stacks(self, k: float) -> None:
        """Rows with one name share a stack."""
        stacks = []
        for name, group in _grouped(self._sources, lambda source: source.name).items():
            heights = {source.stack_height_m for source in group if source.stack_height_m}
            if len(heights) > 1:
                raise KerbwatchError(f"{name} has several stack heights; name each stack apart")
            for height_m in heights:
                hours = min(source.hours_per_year for source in group)
                flow = (
                    _sum(each.tonnes for each in group).get("sox", 0) * _NM3_PER_TONNE_SO2 / hours
                )
                limit = k * 1e-3 * height_m**2
                stacks.append((name, height_m, flow, limit, flow > limit))
        if stacks:
            keys = ("name", "effective_height_m", "sox_nm3_h", "limit_nm3_h", "exceeds")
            self._document["stacks"] = [dict(zip(keys, stack, strict=True)) for stack in stacks]
            rows = [(*stack[:-1], "yes" if stack[-1] else "no") for stack in stacks]
            self._tables.append(ResultTable("stacks", f"Stack limit, K = {k:g}", keys, rows))

    def add_districts(self, table: Table | None) -> None:
        shares = {} if table is None else districts.read_shares(table)
        tonnes = districts.by_district(self._sources, shares, table)
        if set(tonnes) != {districts.NO_DISTRICT}:
            self._document["districts"] = tonnes
            headings = ["district", *_HEADINGS]
            self._tables.append(ResultTable("districts", "By district", headings, _rows(tonnes)))
            nox = {"nox": [values.get("nox") for values in tonnes.values()]}
            self._figures.append(
                lambda: chart("NOx by district", list(tonnes), nox, ("", "t a year"), bars=True)
            )
        self._notes += [] if table is None else notes_of(table)

    def add_heating(self, table: Table, base_c: float) -> None:
        days, temperatures_c = heating.daily_temperatures(table)
        degrees = heating.degree_days(temperatures_c, base_c)
        yearly = _sum(
            {p: value * source.heating_share for p, value in source.tonnes.items()}
            for source in self._sources
        )
        if not any(yearly.values()):
            raise KerbwatchError("no row is for heating; households are, or give a heating_share")
        if not degrees.any():
            raise table.error(f"no day is cooler than the base of {base_c:g} °C")
        years = max(1, round(len(days) / 365.25))
        if abs(len(days) / 365.25 - years) > 0.02:
            table.note(f"the heating of {years} year(s) is spread over these {len(days)} days")
        daily = {
            p: (value * years * degrees / degrees.sum()).tolist() for p, value in yearly.items()
        }
        entries: list[dict[str, Any]] = [
            {
                "date": day,
                "temperature_c": float(temperatures_c[at]),
                "degree_days": float(degrees[at]),
                "tonnes": {pollutant: values[at] for pollutant, values in daily.items()},
            }
            for at, day in enumerate(days)
        ]
        self._document["heating"] = entries
        keys = ("date", "temperature_c", "degree_days")
        rows = [(*(e[key] for key in keys), *map(e["tonnes"].get, POLLUTANTS)) for e in entries]
        headings = [*keys, *_HEADINGS]
        self._tables.append(ResultTable("heating", "By day", headings, rows, False, False))
        self._figures.append(lambda: chart("Heating by day", days, daily, ("", "t a day")))
        self._notes += notes_of(table)
        self._notes.append(
            f"Heating peaks on {days[int(degrees.argmax())]}, with "
            f"{100 * years * degrees.max() / degrees.sum():.2g} % of a year's; base {base_c:g} °C."
        )

    def results(self, title: str, notes: list[str]) -> Results:
        return Results(
            f"Stationary emissions of {title}",
            self._document,
            self._tables,
            notes + self._notes,
            lambda: [draw() for draw in self._figures],
            main_table="sources",
        )
