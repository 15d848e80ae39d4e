"""`kerbwatch survey-map`: contours between spot readings."""

from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.cli._output import new_app
from kerbwatch.cli._results import study_command
from kerbwatch.files.tables import TableOptions, read_table
from kerbwatch.studies.results import Results

app = new_app()


@study_command(app, "survey-map")
def survey_map(
    file: Annotated[Path, typer.Argument(help="Readings with latitude and longitude, or x and y.")],
    quantity: Annotated[str, typer.Argument(help="What to map: a header, or a name such as co.")],
    reach: Annotated[
        float | None,
        typer.Option(min=0.1, max=1e5, help="Draw nothing over so many metres from a reading."),
    ] = None,
    geojson: Annotated[Path | None, typer.Option(help="Write the map as GeoJSON.")] = None,
    *,
    table_options: TableOptions,
) -> Results:
    """Draw contours between spot readings."""
    from kerbwatch.studies.survey import run_survey

    return run_survey(read_table(file, table_options), quantity, reach, geojson)
