"""`kerbwatch pattern`: a road's peak hours and the kind of its working day."""

from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.cli import _counts
from kerbwatch.cli._output import new_app
from kerbwatch.cli._results import study_command
from kerbwatch.cli._selection import FromOption, StationsOption, UntilOption
from kerbwatch.core.config import Site
from kerbwatch.core.times import day_numbers
from kerbwatch.files.tables import TableOptions
from kerbwatch.studies.inventory.blocks import Source
from kerbwatch.studies.inventory.reading import ReadingOptions, read_census
from kerbwatch.studies.pattern import pattern_results, site_patterns
from kerbwatch.studies.results import Results

app = new_app()


@study_command(app, "pattern")
def pattern(
    table_options: TableOptions,
    counts: Annotated[Path | None, typer.Argument(help="Counts by the hour or finer.")] = None,
    rest_days: _counts.RestDaysOption = None,
    mapping: _counts.MappingOption = None,
    classes: _counts.ClassOption = None,
    minutes: _counts.MinutesOption = None,
    config: _counts.StoreOption = None,
    stations: StationsOption = None,
    start: FromOption = None,
    until: UntilOption = None,
) -> Results:
    """Peak hours, and whether a road is restricted-area, commuter or by-pass."""
    _counts.require_one_source(counts, config, stations, start, until)
    if counts:
        chosen = _counts.chosen_classes(classes)
        options = ReadingOptions(mapping, chosen, minutes, classes_matter=False)
        census = read_census(Source(counts, table_options), options)
        sites = dict.fromkeys((link.site for link in census.links), Site())
    elif config:
        census, sites = _counts.read_stations(config, stations, start, until)
    names = {
        name: _counts.chosen_rest_days(rest_days) if rest_days else site.rest_days
        for name, site in sites.items()
    }
    patterns = site_patterns(census, {site: day_numbers(days) for site, days in names.items()})
    listed = " or ".join(sorted({",".join(days) or "none" for days in names.values()}))
    notes = [*census.notes, f"Rest days, which are left out: {listed} (--rest-days)."]
    return pattern_results(patterns, counts.name if counts else "the stations", notes)
