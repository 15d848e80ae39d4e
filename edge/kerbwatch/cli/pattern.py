"""`kerbwatch pattern`: a road's peak hours and the kind of its working day."""

from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.cli._output import new_app
from kerbwatch.cli._results import study_command
from kerbwatch.cli._selection import FromOption, StationsOption, UntilOption
from kerbwatch.cli._study_options import (
    ClassOption,
    MappingOption,
    MinutesOption,
    RestDaysOption,
    StoreOption,
    chosen_classes,
    chosen_rest_days,
    open_counts,
)
from kerbwatch.files.tables import TableOptions
from kerbwatch.studies.inventory.reading import ReadingOptions
from kerbwatch.studies.pattern import run_pattern
from kerbwatch.studies.results import Results

app = new_app()


@study_command(app, "pattern")
def pattern(
    table_options: TableOptions,
    counts: Annotated[Path | None, typer.Argument(help="Counts by the hour or finer.")] = None,
    rest_days: RestDaysOption = None,
    mapping: MappingOption = None,
    classes: ClassOption = None,
    minutes: MinutesOption = None,
    config: StoreOption = None,
    stations: StationsOption = None,
    start: FromOption = None,
    until: UntilOption = None,
) -> Results:
    """Peak hours, and whether a road is restricted-area, commuter or by-pass."""
    reading = ReadingOptions(table_options, mapping, chosen_classes(classes), minutes)
    with open_counts(counts, config, stations, start, until) as source:
        return run_pattern(source, reading, chosen_rest_days(rest_days))
