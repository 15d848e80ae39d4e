"""A station's report for a period, as one printable page."""

from collections.abc import Iterator
from pathlib import Path

from markupsafe import Markup

from kerbwatch.core.quantities import label
from kerbwatch.files import pages
from kerbwatch.models.traffic.classify import total_count
from kerbwatch.server.reports import air_sections, quality_sections, road_sections
from kerbwatch.server.reports.subject import Subject

_SECTIONS = (
    air_sections.exceedances,
    quality_sections.coverage,
    air_sections.profiles,
    road_sections.traffic,
    road_sections.emissions,
    quality_sections.calibration,
    quality_sections.method,
)


def write_report(path: Path, subject: Subject) -> None:
    blocks = [*_opening(subject), *(block for part in _SECTIONS for block in part(subject))]
    title = f"Air, noise and traffic at {subject.site.title or subject.station}"
    pages.write_page(path, title, blocks)


def findings(subject: Subject) -> list[str]:
    verdicts = [(name, v) for name, result in subject.results.items() for v in result.limits]
    lines = [
        f"Exceeded in {v.year}: {label(name)} {v.level:g} {v.unit}, {v.averaging}"
        + (f" ({v.exceedances:,} above, {v.allowed} allowed)." if v.exceedances else ".")
        for name, v in verdicts
        if v.status == "exceeded"
    ]
    statuses = [verdict.status for _, verdict in verdicts]
    if statuses:
        lines.append(
            f"Limits: {statuses.count('exceeded')} exceeded, {statuses.count('met')} met, "
            f"{statuses.count('not enough data')} with not enough data to tell."
        )
    total = subject.total
    lines.append(
        f"Records cover {min(100 * total.seconds / subject.seconds, 100):.1f} % of the period."
    )
    if total.counted_seconds:
        lines.append(f"{total_count(total.tallies):,} vehicles were counted.")
    if names := quality_sections.uncalibrated(subject):
        lines.append(f"Uncalibrated, so on factory constants: {'; '.join(names)}.")
    return lines


def _opening(subject: Subject) -> Iterator[Markup]:
    site = subject.site
    start, end = (f"{subject.local(at):%Y-%m-%d %H:%M}" for at in subject.period)
    place = "" if site.latitude is None else f" at {site.latitude:.5f}, {site.longitude:.5f}"
    yield pages.paragraph(
        f"Station {subject.station}{place}, from {start} to {end} ({subject.scope.zone})."
    )
    if site.notes:
        yield pages.paragraph(site.notes)
    yield pages.bullets(findings(subject))
