import time
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

import typer

from kerbwatch.cli._output import ConfigOption, JsonOption, new_app, print_json
from kerbwatch.cli._selection import (
    LocalFromOption,
    RoundOption,
    StandardOption,
    UntilOption,
    YearOption,
    chosen_period,
    open_stations,
)
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import iso_time
from kerbwatch.models.standards.assessment import Scope
from kerbwatch.models.standards.limits import load_standard

app = new_app()


@app.command()
def report(
    config_path: ConfigOption,
    station: Annotated[
        str | None, typer.Option(help="May be left out where there is only one.")
    ] = None,
    start: LocalFromOption = None,
    until: UntilOption = None,
    year: YearOption = None,
    standard: StandardOption = None,
    rounded: RoundOption = False,
    output: Annotated[Path, typer.Option(help="The page to write.")] = Path("report.html"),
    as_json: JsonOption = False,
) -> None:
    """Write a station's report for a period, as one printable HTML file."""
    from kerbwatch.server.reports.report import findings, write_report
    from kerbwatch.server.reports.subject import load_subject

    if output.suffix.lower() not in (".html", ".htm"):
        raise KerbwatchError(f"{output}: the name must end in .html; a browser prints it to PDF")
    with open_stations(config_path, [station] if station else None) as (config, reader, names):
        if len(names) != 1:
            raise KerbwatchError(f"choose a --station; known: {', '.join(names[:20]) or 'none'}")
        site = config.site(names[0])
        scope = Scope(
            load_standard(standard or site.standard), ZoneInfo(site.timezone), year, rounded
        )
        period = chosen_period(start, until, scope.zone)
        subject = load_subject(reader, names[0], site, scope, period, int(time.time()))
    write_report(output, subject)
    if as_json:
        start, until = map(iso_time, subject.period)
        about = {"file": str(output), "station": names[0], "start": start, "end": until}
        print_json({**about, "findings": findings(subject), "assessment": subject.results})
    else:
        print(*findings(subject), f"Wrote {output}", sep="\n")
