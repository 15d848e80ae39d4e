"""The report's sections on the road: traffic mix, daily pattern and emissions."""

from collections.abc import Iterator

from markupsafe import Markup
from plotly import graph_objects as go

from kerbwatch.core.averaging import DAY_S, has_capture
from kerbwatch.core.quantities import label
from kerbwatch.core.times import day_numbers
from kerbwatch.core.vehicles import VEHICLE_CLASSES
from kerbwatch.files import pages
from kerbwatch.models.traffic.classify import (
    DIRECTIONS,
    Tally,
    mean_speed_kmh,
    motor_traffic,
    total_count,
)
from kerbwatch.models.traffic.daily_pattern import Count, daily_pattern, working_day_flows
from kerbwatch.server.reports.subject import Subject

_NOT_COUNTED = "Not enough data: no traffic was counted in this period."


def traffic(subject: Subject) -> Iterator[Markup]:
    yield pages.heading("Traffic mix")
    counted = subject.total.traffic(subject.site.speed_limit_kmh)
    if counted is None or not counted.counted_seconds:
        yield pages.paragraph(_NOT_COUNTED)
        return
    everything, counted_s = total_count(counted.tallies), counted.counted_seconds

    def row(name: str, tallies: list[Tally]) -> list[object]:
        count, speed_kmh = total_count(tallies), mean_speed_kmh(tallies)
        return [
            name,
            *(total_count(t for t in tallies if t.direction == way) for way in DIRECTIONS),
            count,
            round(100 * count / everything, 1) if everything else None,
            round(count * DAY_S / counted_s) if has_capture(counted_s, DAY_S) else None,
            None if speed_kmh is None else round(speed_kmh, 1),
        ]

    yield pages.paragraph(
        f"The counter could see for {min(100 * counted_s / subject.seconds, 100):.1f} % of the "
        "period. The daily flow is scaled from that time; the counts are not."
    )
    by_class = {name: counted.select(None, name) for name in VEHICLE_CLASSES}
    yield pages.table(
        ["Class", "Direction 0", "Direction 1", "Total", "Share, %", "A day", "Mean km/h"],
        [row(VEHICLE_CLASSES[name].label, own) for name, own in by_class.items() if own]
        + [row("All", counted.tallies)],
    )
    yield from _pattern(subject)


def _pattern(subject: Subject) -> Iterator[Markup]:
    counts = [
        Count(
            hour.start,
            hour.counted_seconds,
            f"Direction {way}",
            total_count(t for t in motor_traffic(hour.tallies) if t.direction == way),
        )
        for hour in subject.hours
        for way in DIRECTIONS
        if hour.counted_seconds
    ]
    rest_days = day_numbers(subject.site.rest_days)
    pattern = daily_pattern(working_day_flows(counts, subject.scope.zone, rest_days))
    peaks = [
        f" The {name} peak is {peak.vehicles_per_hour:,.0f} vehicles in the hour from "
        f"{peak.hour:02}:00."
        for name, peak in (("morning", pattern.morning_peak), ("evening", pattern.evening_peak))
        if peak
    ]
    yield pages.subheading("Daily pattern")
    yield pages.paragraph(f"{pattern.title}. {pattern.reason}{''.join(peaks)}")
    plot = go.Figure()
    for (name, flows), dash in zip(
        pattern.flows_by_direction.items(), ("solid", "dot"), strict=False
    ):
        plot.add_scatter(y=list(flows), name=name, mode="lines+markers", line={"dash": dash})
    plot.update_xaxes(title="Hour", dtick=3)
    plot.update_yaxes(title="Vehicles an hour", rangemode="tozero")
    plot.update_layout(legend=pages.LEGEND_ABOVE)
    if plot.data:
        yield pages.figure(plot, "Motor traffic on working days", 250)


def emissions(subject: Subject) -> Iterator[Markup]:
    yield pages.heading("Emissions")
    total = subject.total
    if not total.counted_seconds:
        yield pages.paragraph(_NOT_COUNTED)
        return
    yield pages.paragraph(
        f"Estimates in kg, for the counted vehicles on {subject.site.road_length_km:g} km of road, "
        f"from the emission factors {', '.join(total.factors)}. They are not measurements, and "
        "nothing is added for the time in which the counter could not see."
    )
    by_class = {
        each.label: grams
        for name, each in VEHICLE_CLASSES.items()
        if (grams := total.grams.get(name))
    }
    yield pages.table(
        ["Class", *map(label, total.total_grams)],
        [
            [name, *(grams[each] / 1000 if each in grams else None for each in total.total_grams)]
            for name, grams in (by_class | {"All": total.total_grams}).items()
        ],
    )
