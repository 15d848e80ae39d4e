"""Fits speed curves to dynamometer tests or a tail-pipe log, and makes a factor set of them."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np
from markupsafe import Markup
from msgspec import structs

from kerbwatch.core.array_averaging import Floats
from kerbwatch.core.averaging import HOUR_S
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.quantities import GRAMS_PER_MOL
from kerbwatch.core.units import convert, symbol
from kerbwatch.core.vehicles import VEHICLE_CLASSES
from kerbwatch.files import pages
from kerbwatch.files.tables import Table, name_key
from kerbwatch.files.toml_files import suggestion
from kerbwatch.models.emissions import FactorSet, load_factor_set
from kerbwatch.models.emissions.curves import Curve
from kerbwatch.models.emissions.factor_set import (
    Category,
    Pollutant,
    Vehicle,
    name_for_file,
    write_factor_set,
)
from kerbwatch.studies.columns import (
    FUEL_WORDS,
    POLLUTANT_WORDS,
    amounts,
    amounts_in,
    known_words,
    notes_of,
)
from kerbwatch.studies.drive import IDLE_KMH, MAX_DRIVEN_KMH
from kerbwatch.studies.inventory.census import ClassNames
from kerbwatch.studies.results import Results, ResultTable, in_words

_POLLUTANTS: tuple[str, ...] = get_args(Pollutant)
_FACTOR_HEADER = re.compile(
    f"({'|'.join(sorted([*_POLLUTANTS, *POLLUTANT_WORDS], key=len, reverse=True))})"
    "(?:in)?(m?g.*|pp[mb].*|percent|pct|vol|)"
)
_MILE_KM = convert(1.0, "miles", "km")
# By a unit's letters: what brings it to g/km, and whether it is for each tonne of the vehicle.
_UNITS = {
    "gkm": (1.0, False),
    "mgkm": (1e-3, False),
    "gmi": (1 / _MILE_KM, False),
    "gmile": (1 / _MILE_KM, False),
    "gkmt": (1.0, True),
    "gtkm": (1.0, True),
}
_MIN_SPEED_KMH = 0.1

HEXANE_G_MOL = 86.18  # what a garage analyser reports HC as
WATER_PERCENT = 7.0
_PITOT_COEFFICIENT = 0.76
_GRAVITY_M_S2 = 9.80665
_BAND_KMH = 5
_FRACTIONS = {"percent": 1e-2, "pct": 1e-2, "vol": 1e-2, "ppm": 1e-6, "ppb": 1e-9}
_MASS_RATES = {"gs": 1.0, "gsec": 1.0, "mgs": 1e-3, "gh": 1 / HOUR_S}

# The powers of speed that each form sums. The power law's is fitted too.
_POWERS = {
    "constant": (0,),
    "inverse": (-1, 0),
    "power": (),
    "quadratic": (0, 1, 2),
    "combined": (1, 2, -1, 0),
}
_FORMS = tuple(_POWERS)
_STUDY_FORMS = {"co": "inverse", "voc": "power", "nox": "quadratic"}  # Tehran's
_STRONG_BIC_DIFFERENCE = 10  # a difference in the criterion
_MAX_POWER = 2

_WEAK_R2 = 0.3


class Group(NamedTuple):
    label: str
    fuel: str | None
    age_years: tuple[int, ...] | None


@dataclass(frozen=True)
class Points:
    speeds_kmh: Floats
    factors: Floats
    per_tonne: bool = False


Measurements = dict[tuple[Group, str], Points]


def _slug(text: str) -> str:
    unaccented = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    return re.sub(r"[^a-z0-9]+", "_", unaccented.lower()).strip("_")


def _pollutant_columns(table: Table) -> dict[str, tuple[int, str]]:
    """Each pollutant's column and unit. Headers such as `nox_g_km` have units of their own kind."""
    matches = [
        _FACTOR_HEADER.fullmatch(name_key(header.replace("%", "percent")))
        for header in table.headers
    ]
    columns: dict[str, int] = {}
    for at, match in enumerate(matches):
        if match:
            columns.setdefault(POLLUTANT_WORDS.get(match[1], match[1]), at)
    for pollutant in _POLLUTANTS:
        if (given := table.given(*_names_of(pollutant))) is not None:
            columns[pollutant] = given

    def unit(pollutant: str, at: int) -> str:
        bracketed = "".join(re.findall(r"[(\[](.*)[)\]]", table.headers[at]))
        match = matches[at]
        written = match[2] if match else bracketed
        return table.unit_option(at, *_names_of(pollutant)) or written

    return {pollutant: (at, unit(pollutant, at)) for pollutant, at in columns.items()}


def _names_of(pollutant: str) -> list[str]:
    return [pollutant, *(word for word, name in POLLUTANT_WORDS.items() if name == pollutant)]


def _unit_key(unit: str) -> str:
    return re.sub("per(?!cent)", "", name_key(unit.replace("%", "percent")))


def _read_speeds(table: Table) -> Floats:
    names = ("speed", "mean_speed", "average_speed", "vehicle_speed")
    column = table.index(*names, measured=True, first=True)
    return amounts_in(table, column, "kmh", *names, maximum=MAX_DRIVEN_KMH)


def _read_groups(
    table: Table, default_class: str, ages: Sequence[int], test_year: int | None
) -> list[Group]:
    class_at, fuel_at = table.find("class", "vehicle_class", "category"), table.find("fuel")
    labels = [default_class] * len(table) if class_at is None else table.text(class_at)
    if class_at is None:
        table.note(f"every row is of the class {default_class} (--class)")
    fuels = [""] * len(table) if fuel_at is None else list(map(_slug, table.text(fuel_at)))
    bands: list[tuple[int, ...] | None] = [None] * len(table)
    if ages:
        edges = sorted({0, *ages})
        first = np.searchsorted(edges, _ages(table, test_year), "right") - 1
        bands = [tuple(edges[at : at + 2]) for at in first]
    for row in (row for row, label in enumerate(labels) if not _slug(label)):
        raise table.error("the class needs a name in Latin letters", row, class_at)
    return [
        Group(_slug(label), FUEL_WORDS.get(fuel, fuel) or None, band)
        for label, fuel, band in zip(labels, fuels, bands, strict=True)
    ]


def _ages(table: Table, test_year: int | None) -> Floats:
    if (column := table.find("age_years", "age")) is not None:
        return amounts(table, column, maximum=150)
    if test_year is None or (column := table.find("model_year", "year")) is None:
        raise table.error("--ages needs a column age_years, or a column year and --test-year")
    # A model year can begin before its calendar year.
    return (test_year - amounts(table, column, maximum=test_year + 1)).clip(0)


def _read_test_results(table: Table, groups: Sequence[Group]) -> Measurements:
    """Reads factors from a column for each pollutant, or from `pollutant`, `unit`, `factor`."""
    speeds = _read_speeds(table)
    for row in np.flatnonzero(speeds < _MIN_SPEED_KMH)[:1]:
        raise table.error("a factor per kilometre needs a speed above 0", int(row))
    points = defaultdict(list)
    per_tonne: dict[str, bool] = {}
    for column, pollutants, units in _factor_columns(table):
        values = amounts(table, column, required=False)
        if np.isnan(values).any():
            table.note(f"{np.isnan(values).sum()} cells of {table.headers[column]!r} are empty")
        for row in np.flatnonzero(~np.isnan(values)).tolist():
            if not units[row]:
                table.note(f"{table.headers[column]!r} is taken to be in g/km (--unit)")
            unit = _UNITS.get(_unit_key(units[row]) or "gkm")
            if unit is None:
                cause = f"unknown unit {units[row]!r}; use g/km, mg/km, g/mi or g/km/t"
                raise table.error(cause, row, column)
            if per_tonne.setdefault(groups[row].label, unit[1]) != unit[1]:
                raise table.error("a class is either per vehicle or per tonne, not both", row)
            points[groups[row], pollutants[row]].append((speeds[row], values[row] * unit[0]))
    if not points:
        raise table.error(f"no factors, such as nox_g_km, among {table.listed_headers()}")
    return {
        key: Points(np.array(pairs)[:, 0], np.array(pairs)[:, 1], per_tonne[key[0].label])
        for key, pairs in points.items()
    }


def _factor_columns(table: Table) -> list[tuple[int, list[str], list[str]]]:
    if (named_at := table.find("pollutant")) is None:
        return [
            (at, [pollutant] * len(table), [unit] * len(table))
            for pollutant, (at, unit) in _pollutant_columns(table).items()
        ]
    pollutants = known_words(table, named_at, "pollutant", _POLLUTANTS, POLLUTANT_WORDS)
    unit_at = table.find("unit")
    units = [""] * len(table) if unit_at is None else table.text(unit_at)
    column = table.index("factor", "value", "g_km", "g_per_km")
    given = {
        name: table.unit_option(None, *_names_of(name)) or table.unit_option(column, "factor")
        for name in set(pollutants)
    }
    units = [given[name] or unit for name, unit in zip(pollutants, units, strict=True)]
    return [(column, pollutants, units)]


@dataclass(frozen=True)
class Pipe:
    diameter_mm: float | None
    water_percent: float = WATER_PERCENT
    hc_g_mol: float = HEXANE_G_MOL


def _is_log(table: Table) -> bool:
    units = {_unit_key(unit) for _, unit in _pollutant_columns(table).values()}
    return bool(units & {*_FRACTIONS, *_MASS_RATES}) and "gkm" not in units


def _dry_flow_l_s(
    temperature_c: Floats, pressure_mmhg: Floats, head_mm: Floats, area_m2: float, water: float
) -> Floats:
    """The dry exhaust flow at 0 °C and 760 mmHg. `head_mm` is the dynamic pressure in mmH₂O."""
    to_normal = 273 / (273 + temperature_c) * pressure_mmhg / 760
    speed_ms = _PITOT_COEFFICIENT * np.sqrt(2 * _GRAVITY_M_S2 * head_mm / (1.3 * to_normal))
    return 1000 * speed_ms * area_m2 * to_normal * (1 - water)


def _read_log(table: Table, groups: Sequence[Group], pipe: Pipe) -> Measurements:
    """Reads a tail-pipe log by the Tehran plan's Pitot method: g/km for each band of speed."""
    speeds = _read_speeds(table)
    numbers = {group: number for number, group in enumerate(dict.fromkeys(groups))}
    group_of_row = np.array([numbers[group] for group in groups])
    measured: Measurements = {}
    for pollutant, g_s in _mass_rates(table, pipe).items():
        known = ~np.isnan(g_s)
        if not known.all():
            table.note(f"{(~known).sum():,} rows lack a value that {pollutant} needs")
        if (idle := known & (speeds <= IDLE_KMH)).any():
            table.note(
                f"idling is not in the curves: {pollutant} {HOUR_S * g_s[idle].mean():.4g} g/h"
            )
        for group, number in numbers.items():
            rows = known & ~idle & (group_of_row == number)
            if rows.any():
                band = np.unique(np.rint(speeds[rows] / _BAND_KMH), return_inverse=True)[1]
                kmh, grams = np.bincount(band, speeds[rows]), np.bincount(band, g_s[rows])
                measured[group, pollutant] = Points(kmh / np.bincount(band), HOUR_S * grams / kmh)
    if not measured:
        raise table.error("the vehicle never moves while its exhaust is measured")
    table.note(f"rows are taken as equally long, and summed in bands of {_BAND_KMH} km/h")
    return measured


def _mass_rates(table: Table, pipe: Pipe) -> dict[str, Floats]:
    rates, flow_l_s = {}, None
    for pollutant, (column, unit) in _pollutant_columns(table).items():
        key = _unit_key(unit)
        if key in _MASS_RATES:
            rates[pollutant] = amounts(table, column, required=False) * _MASS_RATES[key]
            continue
        g_mol = pipe.hc_g_mol if pollutant == "voc" else GRAMS_PER_MOL.get(pollutant)
        if key not in _FRACTIONS or g_mol is None:
            raise table.error(f"unknown unit {unit!r}; use %, ppm or g/s (--unit)", column=column)
        if pollutant == "voc":
            table.note(f"HC is taken to weigh {g_mol:g} g/mol (--hc-g-mol)")
        flow_l_s = _flow_l_s(table, pipe) if flow_l_s is None else flow_l_s
        fractions = amounts(table, column, required=False, maximum=1 / _FRACTIONS[key])
        rates[pollutant] = flow_l_s * fractions * _FRACTIONS[key] * g_mol / 22.4
    return rates


def _flow_l_s(table: Table, pipe: Pipe) -> Floats:
    if pipe.diameter_mm is None:
        raise table.error("concentrations need the exhaust's flow, so give --pipe-mm")

    def measure(name: str, unit: str, span: tuple[float, float], *others: str) -> Floats:
        column = table.index(name, *others, measured=True, first=True)
        values = table.in_unit(table.numbers(column), column, unit, name, *others)
        for row in np.flatnonzero((values < span[0]) | (values > span[1]))[:1]:
            cause = f"{values[row]:g} {symbol(unit)} is outside {span[0]:g} to {span[1]:g}"
            raise table.error(cause, int(row), column)
        return values

    head_at = table.index("dynamic_pressure", "dynamic_pressure_mmh2o", measured=True, first=True)
    head_mm = amounts(table, head_at, required=False)
    if name_key(table.stated_unit(head_at, "dynamic_pressure") or "mm") in ("mm", "mmh2o"):
        table.note("the dynamic pressure is in mm of water (--unit dynamic_pressure=Pa)")
    else:
        head_mm *= table.in_unit(1.0, head_at, "pa", "dynamic_pressure") / _GRAVITY_M_S2
    return _dry_flow_l_s(
        measure("temperature", "c", (-50, 1200), "gas_temperature", "exhaust_temperature"),
        measure("pressure", "mmhg", (300, 1200)),
        head_mm,
        math.pi * (pipe.diameter_mm / 2000) ** 2,
        pipe.water_percent / 100,
    )


@dataclass(frozen=True)
class Fit:
    form: str
    curve: Curve
    points: int
    rmse: float
    r2: float | None

    @property
    def formula(self) -> str:
        suffixes = {0: "", 1: "·v", 2: "·v²", -1: "/v"}
        terms = (f"{a:.4g}{suffixes.get(p, f'·v^{p:.3g}')}" for a, p in self.curve.terms)  # type: ignore[call-overload]
        return " + ".join(terms).replace("+ -", "− ")


def _unknowns(form: str) -> int:
    return len(_POWERS[form]) or 2


def _fit_curve(speeds_kmh: Floats, factors: Floats, form: str | None, pollutant: str) -> Fit:
    """Fits a curve of `form`, or else of the form with the lowest Bayesian information criterion.

    Scattered tests fit many forms about as well, so the study's own for the pollutant has a head
    start. A form must leave a speed to spare, as a curve through every speed proves nothing.
    """
    distinct = len(np.unique(speeds_kmh))
    if form is not None:
        if distinct < _unknowns(form):
            raise KerbwatchError(f"{form} needs {_unknowns(form)} different speeds, not {distinct}")
        return _fit(speeds_kmh, factors, form)
    exact = 1e-6 * float(factors.max()) or 1e-12

    def criterion(fit: Fit) -> float:
        misfit = 2 * fit.points * math.log(max(fit.rmse, exact))
        preference = _STRONG_BIC_DIFFERENCE * (fit.form == _STUDY_FORMS.get(pollutant, "inverse"))
        return misfit + _unknowns(fit.form) * math.log(fit.points) - preference

    forms = [name for name in _FORMS if _unknowns(name) < distinct] or ["constant"]
    return min((_fit(speeds_kmh, factors, name) for name in forms), key=criterion)


def _fit(speeds: Floats, factors: Floats, form: str) -> Fit:
    from scipy.optimize import minimize_scalar  # slow to import, and --help loads this module

    def solve(powers: tuple[float, ...]) -> tuple[Floats, float]:
        design = speeds[:, None] ** np.array(powers, float)
        scale = np.linalg.norm(design, axis=0)
        weights = np.linalg.lstsq(design / scale, factors)[0] / scale
        return weights, float(((design @ weights - factors) ** 2).sum())

    powers: tuple[float, ...] = _POWERS[form]
    if not powers:
        bounds = (-_MAX_POWER, _MAX_POWER)
        best = minimize_scalar(lambda p: solve((p,))[1], bounds=bounds, options={"xatol": 1e-9})
        powers = (float(f"{best.x:.7g}"),)
    terms = tuple(
        (float(f"{a:.7g}"), float(p)) for a, p in zip(solve(powers)[0], powers, strict=True)
    )
    ends = (round(float(speeds.min()), 3), round(float(speeds.max()), 3))
    curve = Curve(speeds_kmh=ends if ends[0] < ends[1] else (), terms=terms)
    # Scored as the live path will use it, which is never below zero.
    squared = float(np.mean((np.array([curve.at(v) for v in speeds]) - factors) ** 2))
    r2 = round(1 - squared / float(factors.var()), 9) + 0.0 if np.ptp(factors) else None
    return Fit(form, curve, len(speeds), math.sqrt(squared), r2)


Fits = Mapping[tuple[Group, str], Fit]


def _fitted_set(
    name: str,
    source: str,
    fits: Fits,
    measured: Measurements,
    base: FactorSet,
    weights_t: Mapping[str, float],
) -> FactorSet:
    """Makes a factor set of the fits, in which `base` supplies what was not measured.

    A label that is one of the base's categories takes its place; any other takes a class's.
    """
    per_tonne = {group.label: points.per_tonne for (group, _), points in measured.items()}
    for label in (label for label in weights_t if not per_tonne.get(label)):
        raise KerbwatchError(f"--weight {label}: no such class was measured per tonne")
    names = ClassNames((), {})
    categories = {
        key: structs.replace(category, same_as=None, vehicles=base.vehicles_of(key))
        if category.same_as not in (None, *per_tonne)
        else category
        for key, category in base.categories.items()
    }
    taken: dict[str, list[str]] = defaultdict(list)
    for label, by_weight in per_tonne.items():
        old = base.categories.get(label)
        weight_t = (weights_t.get(label) or (old.weight_t if old else None)) if by_weight else None
        if by_weight and not weight_t:
            raise KerbwatchError(f"{label} was measured per tonne, so give --weight {label}=TONNES")
        for key, borrower in categories.items():
            if borrower.same_as == label and bool(borrower.weight_t) != by_weight:
                categories[key] = structs.replace(
                    borrower, same_as=None, vehicles=base.vehicles_of(key)
                )
        categories[label] = Category(
            f"Fitted to {source}", weight_t, vehicles=_vehicles(label, fits)
        )
        if old is None or label in VEHICLE_CLASSES:
            if (vehicle_class := names.find(label)) not in VEHICLE_CLASSES:
                hint = suggestion(label, [*VEHICLE_CLASSES, *base.categories])
                raise KerbwatchError(f"{source}: unknown class {label!r}; {hint}")
            taken[vehicle_class or ""].append(label)
    classes = base.classes | {
        vehicle_class: dict.fromkeys(labels, round(1 / len(labels), 6))
        for vehicle_class, labels in taken.items()
    }
    in_use = {
        key for mapping in base.classes.values() if isinstance(mapping, dict) for key in mapping
    }
    replaced = in_use - {key for to in classes.values() if isinstance(to, dict) for key in to}
    replaced -= {*per_tonne, *(category.same_as for category in categories.values())}
    return FactorSet(
        format=1,
        name=name,
        description=f"Curves fitted to {source}",
        source=f"Measurements in {source}. For other vehicles, {base.name}: {base.source}",
        notes=(
            f"Fitted, with exhaust only: {', '.join(per_tonne)}. The rest is {base.name}.",
            "Shares follow the numbers of measurements, not a real fleet, so set your own.",
            "A measurement's HC is given as voc, and its PM as pm10.",
        ),
        exhaust_pm10_is_pm25=base.exhaust_pm10_is_pm25,
        classes=classes,
        fuels=base.fuels,
        categories={key: each for key, each in categories.items() if key not in replaced},
    )


def _vehicles(label: str, fits: Fits) -> tuple[Vehicle, ...]:
    curves: dict[Group, dict[Any, Any]] = defaultdict(dict)
    points: dict[Group, int] = defaultdict(int)
    for (group, pollutant), fit in fits.items():
        if group.label == label:
            curves[group][pollutant] = fit.curve
            points[group] = max(points[group], fit.points)
    return tuple(
        Vehicle(
            share=round(points[group] / sum(points.values()), 6),
            fuel=group.fuel,
            age_years=group.age_years,
            g_per_km=g_per_km,
        )
        for group, g_per_km in curves.items()
    )


def _chosen_forms(given: Iterable[str], measured: Measurements) -> dict[str, str]:
    """The form for each pollutant, from `FORM` or `POLLUTANT=FORM`. The key "" is the rest."""
    pollutants = sorted({pollutant for _, pollutant in measured})
    forms = {}
    for text in given:
        word, _, form = text.lower().rpartition("=")
        pollutant = POLLUTANT_WORDS.get(word, word)
        for name, known in ((form, _FORMS), (pollutant or pollutants[0], pollutants)):
            if name not in known:
                raise KerbwatchError(
                    f"--form {text}: {name!r} is unknown; {suggestion(name, known)}"
                )
        forms[pollutant] = form
    return forms


def _age_band(group: Group) -> str:
    ages = group.age_years or ()
    span = f"{ages[0]}+" if len(ages) == 1 else " to ".join(map(str, ages))
    return span and f"aged {span}"


def _name(group: Group) -> str:
    return " ".join(filter(None, (group.label, group.fuel, _age_band(group))))


def _fit_all(measured: Measurements, forms: Mapping[str, str]) -> Fits:
    fits = {}
    for group, pollutant in sorted(
        measured, key=lambda k: (k[0].label, k[0].fuel or "", k[0].age_years or ())
    ):
        points = measured[group, pollutant]
        try:
            form = forms.get(pollutant) or forms.get("")
            fits[group, pollutant] = _fit_curve(points.speeds_kmh, points.factors, form, pollutant)
        except KerbwatchError as error:
            raise KerbwatchError(f"{pollutant} of {_name(group)}: {error}") from None
    return fits


def _fit_results(
    title: str, fits: Fits, measured: Measurements, output: str | None, notes: list[str]
) -> Results:
    curves, rows = [], []
    for (group, pollutant), fit in fits.items():
        points = measured[group, pollutant]
        unit = "g/km/t" if points.per_tonne else "g/km"
        lowest, highest = float(points.speeds_kmh.min()), float(points.speeds_kmh.max())
        curves.append(
            {
                "class": group.label,
                "fuel": group.fuel,
                "age_years": group.age_years,
                "pollutant": pollutant,
                "unit": unit,
                "form": fit.form,
                "terms": fit.curve.terms,
                "valid_kmh": (lowest, highest),
                "n": fit.points,
                "rmse": fit.rmse,
                "r2": fit.r2,
            }
        )
        span = f"{lowest:.3g} to {highest:.3g}"
        rows.append(
            (_name(group), pollutant, fit.formula, unit, span, fit.points, fit.rmse, fit.r2)
        )
    if weak := sum(fit.r2 is not None and fit.r2 < _WEAK_R2 for fit in fits.values()):
        notes.append(
            f"In {weak} of {len(fits)} curves, speed explains little (r2 under {_WEAK_R2})."
        )
    headings = ("vehicles", "pollutant", "curve", "unit", "valid km/h", "n", "rmse", "r2")
    return Results(
        f"Curves fitted to {title}",
        {"curves": curves, "output": output},
        [ResultTable("curves", "Curves of the speed v, in km/h", headings, rows)],
        notes,
        lambda: _figures(fits, measured),
    )


def _figures(fits: Fits, measured: Measurements) -> Iterable[Markup]:
    from plotly import graph_objects as go

    plots: dict[tuple[str, bool], list[Group]] = {}
    for group, pollutant in fits:
        plots.setdefault((pollutant, measured[group, pollutant].per_tonne), []).append(group)
    for (pollutant, per_tonne), groups in plots.items():
        plot = go.Figure()
        for group, colour in zip(groups, cycle(pages.COLOURS)):
            points, curve = measured[group, pollutant], fits[group, pollutant].curve
            speeds = np.linspace(points.speeds_kmh.min(), points.speeds_kmh.max(), 60)
            style = {"legendgroup": _name(group), "name": _name(group), "marker_color": colour}
            plot.add_scatter(
                x=points.speeds_kmh, y=points.factors, mode="markers", showlegend=False, **style
            )
            plot.add_scatter(x=speeds, y=[curve.at(v) for v in speeds], mode="lines", **style)
        plot.update_layout(xaxis_title="km/h", yaxis_title="g/km/t" if per_tonne else "g/km")
        yield pages.figure(
            plot.update_yaxes(rangemode="tozero"), f"{in_words(pollutant)}: measured and fitted"
        )


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    base: str  # the set that supplies what was not measured
    forms: Sequence[str]  # each `FORM` or `POLLUTANT=FORM`
    default_class: str
    ages: Sequence[int]  # at which a new band begins
    test_year: int | None
    weights_t: Mapping[str, float]  # by class, for factors per tonne
    pipe: Pipe


def run_fit(table: Table, given: FitOptions, output: Path | None) -> Results:
    """Fits a curve for each group of vehicles and pollutant, and may write them as a set."""
    base, source = load_factor_set(given.base), table.path.name
    groups = _read_groups(table, given.default_class, given.ages, given.test_year)
    if _is_log(table):
        measured = _read_log(table, groups, given.pipe)
    else:
        measured = _read_test_results(table, groups)
    fits = _fit_all(measured, _chosen_forms(given.forms, measured))
    notes = notes_of(table)
    if output:
        fitted = _fitted_set(name_for_file(output), source, fits, measured, base, given.weights_t)
        write_factor_set(fitted, output)
        notes += [*fitted.notes, f"Wrote {output}; name it in a station's `factors`."]
    return _fit_results(source, fits, measured, str(output) if output else None, notes)
