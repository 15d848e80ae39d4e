"""Fits every group of measurements, and gives the curves as tables, JSON and plots."""

from collections.abc import Iterable, Mapping
from itertools import cycle

import numpy as np
from markupsafe import Markup

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files import pages
from kerbwatch.files.toml_files import suggestion
from kerbwatch.studies.fitting.forms import FORMS, fit_curve
from kerbwatch.studies.fitting.measurements import POLLUTANT_WORDS, Group, Measurements
from kerbwatch.studies.fitting.new_set import Fits
from kerbwatch.studies.results import Results, ResultTable, in_words

_WEAK_R2 = 0.3


def chosen_forms(given: Iterable[str], measured: Measurements) -> dict[str, str]:
    """By pollutant, from `FORM` or `POLLUTANT=FORM`. The empty key stands for the rest."""
    pollutants = sorted({pollutant for _, pollutant in measured})
    forms = {}
    for text in given:
        word, _, form = text.lower().rpartition("=")
        pollutant = POLLUTANT_WORDS.get(word, word)
        for name, known in ((form, FORMS), (pollutant or pollutants[0], pollutants)):
            if name not in known:
                raise KerbwatchError(
                    f"--form {text}: {name!r} is unknown; {suggestion(name, known)}"
                )
        forms[pollutant] = form
    return forms


def _ages(group: Group) -> str:
    ages = group.age_years or ()
    span = f"{ages[0]}+" if len(ages) == 1 else " to ".join(map(str, ages))
    return span and f"aged {span}"


def _name(group: Group) -> str:
    return " ".join(filter(None, (group.label, group.fuel, _ages(group))))


def fit_all(measured: Measurements, forms: Mapping[str, str]) -> Fits:
    fits = {}
    for group, pollutant in sorted(
        measured, key=lambda k: (k[0].label, k[0].fuel or "", k[0].age_years or ())
    ):
        points = measured[group, pollutant]
        try:
            form = forms.get(pollutant) or forms.get("")
            fits[group, pollutant] = fit_curve(points.speeds_kmh, points.factors, form, pollutant)
        except KerbwatchError as error:
            raise KerbwatchError(f"{pollutant} of {_name(group)}: {error}") from None
    return fits


def fit_results(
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
