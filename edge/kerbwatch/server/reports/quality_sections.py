"""The report's sections on how far to trust it: coverage, calibration and method."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date, timedelta
from importlib.metadata import version

from markupsafe import Markup
from plotly import graph_objects as go

from kerbwatch.core.averaging import HOUR_S
from kerbwatch.core.quantities import POLLUTANTS, channel, channel_order
from kerbwatch.files import pages
from kerbwatch.models.calibration.state import SensorState
from kerbwatch.models.intervals.summary import Summary
from kerbwatch.models.standards.assessment import conversions
from kerbwatch.server.reports.subject import Subject

_COUNTER = "vehicles"


def uncalibrated(subject: Subject) -> list[str]:
    return [channel(s.channel).label for s in _sensors(subject) if s.state == "factory"]


def _sensors(subject: Subject) -> list[SensorState]:
    """Weather sensors are left out until there is something to say about them."""
    return [
        sensor
        for sensor in subject.sensors
        if sensor.channel.rpartition("_")[0] in POLLUTANTS or sensor.calibration_id or sensor.visit
    ]


def _valid_s(summary: Summary, name: str) -> float:
    if name == _COUNTER:
        return summary.counted_seconds or 0.0
    return summary.channels[name].seconds if name in summary.channels else 0.0


def coverage(subject: Subject) -> Iterator[Markup]:
    total = subject.total
    names = sorted({*total.channels}, key=channel_order)
    labels = {name: channel(name).label for name in names} | {_COUNTER: "Vehicle counts"}

    def flagged(name: str, flags: list[str]) -> str | None:
        return ", ".join(f"{total.flags[name][f]:,} {f.replace('_', ' ')}" for f in flags) or None

    rows = []
    for name, label in labels.items():
        left_out = total.excluding_flags(name) if name != _COUNTER else []
        advisory = [flag for flag in total.flags.get(name, ()) if flag not in left_out]
        percent = min(100 * _valid_s(total, name) / subject.seconds, 100.0)
        rows.append([label, round(percent, 1), flagged(name, left_out), flagged(name, advisory)])
    yield pages.heading("Coverage")
    yield pages.table(["Channel", "Valid time, %", "Records left out", "Other flags"], rows)
    yield _daily_coverage(subject, labels)


def _daily_coverage(subject: Subject, labels: dict[str, str]) -> Markup:
    valid_s: dict[tuple[str, date], float] = defaultdict(float)
    for hour in subject.hours:
        day = subject.local(hour.start).date()
        for name in labels:
            valid_s[name, day] += min(_valid_s(hour, name), HOUR_S)
    first, last = (subject.local(at).date() for at in (subject.period[0], subject.period[1] - 1))
    days = [first + timedelta(later) for later in range((last - first).days + 1)]
    plot = go.Figure(
        go.Heatmap(
            x=[str(day) for day in days],
            y=[pages.plot_text(label) for label in labels.values()],
            z=[[round(valid_s[name, day] / HOUR_S, 1) for day in days] for name in labels],
            zmin=0,
            zmax=24,
            ygap=2,
            colorscale=[[0, "#f2f2f2"], [1, pages.COLOURS[0]]],
            colorbar={"thickness": 10, "dtick": 6},
        )
    )
    plot.update_xaxes(type="category" if len(days) < 6 else "date")
    plot.update_yaxes(autorange="reversed", type="category", dtick=1)
    return pages.figure(plot, "Valid hours on each day", 110 + 18 * len(labels))


def calibration(subject: Subject) -> Iterator[Markup]:
    def day(unix_s: int | None) -> str | None:
        return None if unix_s is None else f"{subject.local(unix_s):%Y-%m-%d}"

    yield pages.heading("Calibration")
    rows = [
        [
            channel(sensor.channel).label,
            sensor.serial or None,
            "uncalibrated" if sensor.state == "factory" else sensor.method or "on the station",
            day(sensor.made),
            day(sensor.due),
            "; ".join(reason.text for reason in sensor.visit) or None,
        ]
        for sensor in _sensors(subject)
    ]
    if rows:
        yield pages.subheading("At the last record")
        yield pages.table(["Sensor", "Serial", "Calibration", "Made", "Due", "Needs a visit"], rows)
    else:
        yield pages.paragraph("The period's last record tells of no sensor to calibrate.")
    changes = [
        [
            channel(entry.channel).label,
            entry.serial or None,
            entry.method + (" (withdrawn)" if entry.withdrawn else ""),
            day(entry.applies_from),
            entry.by,
        ]
        for entry in subject.calibrations
        if subject.period.start <= entry.applies_from < subject.period.end
    ]
    if changes:
        yield pages.subheading("Changes during the period")
        yield pages.table(["Sensor", "Serial", "Calibration", "Applies from", "By"], changes)


def method(subject: Subject) -> Iterator[Markup]:
    standard = subject.scope.standard
    day, evening, night = standard.noise_hours
    rounding = "after rounding to its last digit" if subject.scope.rounded else "without rounding"
    yield pages.heading("Method")
    yield pages.bullets(
        [
            "The readings come from low-cost sensors. They are indicative, and no legal proof "
            "that a limit is met or broken.",
            f"Limits: {standard.source or standard.title}. A mean exceeds a limit when it is "
            f"strictly above it, {rounding}.",
            "An hour needs 45 minutes of valid data, a running 8 h mean 6 hours, a day 18 hours "
            f"and a year {standard.year_capture_percent:g} %. A running mean belongs to the day on "
            "which it ends. Faulty values and records without a valid time are left out, and no "
            "gap is filled.",
            *(f"{sentence}." for sentence in conversions(subject.readings, standard)),
            "Decibels are averaged by energy, and wind directions as vectors. Lden adds 5 dB from "
            f"{evening:02}:00 and 10 dB from {night:02}:00 to {day:02}:00.",
            f"Hours, days and years are those of {subject.scope.zone}.",
            f"Made with Kerbwatch {version('kerbwatch')} from {subject.total.records:,} records.",
        ]
    )
