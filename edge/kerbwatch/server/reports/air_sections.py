"""The report's sections on gases, particles and noise: exceedances and profiles."""

from collections.abc import Iterator
from datetime import datetime

import numpy as np
from markupsafe import Markup
from plotly import graph_objects as go
from plotly.subplots import make_subplots

from kerbwatch.core.array_averaging import (
    Calendar,
    Floats,
    Integers,
    average_by,
    daily_highest_8h,
    daily_means,
    hourly_means,
)
from kerbwatch.core.averaging import DAY_S, HOUR_S
from kerbwatch.core.quantities import NOISE, POLLUTANTS, QUANTITIES, label
from kerbwatch.core.times import DAY_NAMES, day_numbers
from kerbwatch.core.units import convert, symbol
from kerbwatch.files import pages
from kerbwatch.models.standards.assessment import calendar_for, reporting_unit
from kerbwatch.server.reports.assessment_tables import assessment_tables
from kerbwatch.server.reports.subject import Subject

_PALE = "#a9cbe3"
_MAX_DAYS_WITH_HOURS = 400  # beyond this, hours are a blur that only makes the file larger


def exceedances(subject: Subject) -> Iterator[Markup]:
    yield pages.heading("Exceedances")
    if not subject.results:
        yield pages.paragraph("Not enough data: there is no valid reading of a pollutant.")
        return
    yield pages.paragraph(
        f"{subject.scope.standard.title}. Limits hold for calendar years, so part of a year can "
        "show a breach, but not that a limit is met. The value is the highest mean, or for a "
        "long-term limit the mean so far."
    )
    for title, headings, rows in assessment_tables(subject.results):
        yield pages.subheading(title)
        yield pages.table(headings, rows)
    for name, unit, hourly, calendar in _pollutants(subject):
        yield _course(subject, name, unit, hourly, calendar)


def profiles(subject: Subject) -> Iterator[Markup]:
    yield pages.heading("Profiles")
    figures = [_profile(subject, *pollutant) for pollutant in _pollutants(subject)]
    yield from figures or [pages.paragraph("Not enough data.")]


def _pollutants(subject: Subject) -> Iterator[tuple[str, str, Floats, Calendar]]:
    """Each one's unit, and its hourly means within the period."""
    standard = subject.scope.standard
    for name, result in subject.results.items():
        if name in POLLUTANTS and result.valid_hours:
            calendar = calendar_for(subject.readings, subject.scope)
            readings, unit = subject.readings[name], reporting_unit(name, standard)
            hourly = hourly_means(readings, calendar)
            hourly[calendar.start < subject.period.start] = np.nan
            conditions = standard.conditions
            hourly = convert(hourly, readings.unit or "", unit, gas=name, conditions=conditions)
            yield name, unit, hourly, calendar


def _course(subject: Subject, name: str, unit: str, hourly: Floats, calendar: Calendar) -> Markup:
    shown = (subject.period.start < calendar.start + HOUR_S) & (calendar.start < subject.period.end)
    days = np.unique(calendar.day[shown])
    noons = (calendar.dates[days] + np.timedelta64(12, "h")).astype(datetime)
    limits = [limit for limit in subject.scope.standard.limits if limit.pollutant == name]
    plot = go.Figure()
    if subject.seconds < _MAX_DAYS_WITH_HOURS * DAY_S:
        times = [f"{subject.local(at):%Y-%m-%d %H:%M}" for at in calendar.start[shown].tolist()]
        mode = "lines+markers" if len(times) < 100 else "lines"
        line = {"color": _PALE, "width": 1}
        plot.add_scatter(x=times, y=hourly[shown].round(3), name="Hour", mode=mode, line=line)
    averaging = QUANTITIES[name].averaging
    daily = {"Day": daily_means(hourly, calendar, averaging)}
    if any(limit.period == "8h" for limit in limits):
        daily["Day's highest 8 h"] = daily_highest_8h(hourly, calendar, averaging)
    mode = "lines+markers" if len(days) < 70 else "lines"
    for colour, (title, means) in zip(pages.COLOURS[::2], daily.items(), strict=False):
        if np.isfinite(means[days]).any():
            plot.add_scatter(x=noons, y=means[days], name=title, mode=mode, line={"color": colour})
    for limit, dash in zip(limits, ("dash", "dot", "dashdot", "longdash") * 8, strict=False):
        level = subject.scope.standard.level_in(limit, unit)
        # A limit far above the data would flatten it.
        if level <= 2 * np.nanmax(hourly) and limit.window_s >= HOUR_S:
            line = {"color": pages.COLOURS[1], "dash": dash, "width": 1}
            plot.add_hline(y=level, line=line, name=str(limit), showlegend=True, opacity=1)
    plot.update_yaxes(title=symbol(unit), rangemode="normal" if name == NOISE else "tozero")
    plot.update_layout(showlegend=True, legend=pages.LEGEND_ABOVE)
    return pages.figure(plot, f"{label(name)} through the period", 250)


def _profile(subject: Subject, name: str, unit: str, hourly: Floats, calendar: Calendar) -> Markup:
    def means(groups: Integers, count: int) -> Floats:
        return average_by(groups, hourly, count, QUANTITIES[name].averaging)

    weekday = ((calendar.dates.astype(np.int64) + 3) % 7)[calendar.day]  # 1970 began on a Thursday
    resting = np.isin(weekday, day_numbers(subject.site.rest_days))
    plot = make_subplots(1, 2, column_widths=[0.65, 0.35], shared_yaxes=True)
    for title, chosen, dash in (("Working days", ~resting, "solid"), ("Rest days", resting, "dot")):
        by_hour = means(np.where(chosen, calendar.clock_hour, -1), 24)
        line, marker = {"dash": dash}, {"size": 4}
        plot.add_scatter(y=by_hour, name=title, mode="lines+markers", line=line, marker=marker)
    names = [day.title() for day in DAY_NAMES]
    plot.add_scatter(x=names, y=means(weekday, 7), mode="markers", showlegend=False, row=1, col=2)
    plot.update_xaxes(title="Hour", dtick=3, col=1)
    plot.update_xaxes(range=[-0.5, 6.5], col=2)
    plot.update_yaxes(title=symbol(unit), rangemode="normal" if name == NOISE else "tozero", col=1)
    plot.update_layout(legend=pages.LEGEND_ABOVE)
    return pages.figure(plot, f"{label(name)} by hour and by weekday", 220)
