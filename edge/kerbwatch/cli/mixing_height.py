from pathlib import Path
from typing import Annotated

import typer
from msgspec import structs, to_builtins

from kerbwatch.cli._output import new_app
from kerbwatch.cli._results import study_command
from kerbwatch.files.tables import TableOptions, read_table
from kerbwatch.studies.results import Results, ResultTable

app = new_app()


@study_command(app, "mixing-height")
def mixing_height(
    file: Annotated[Path, typer.Argument(help="Morning soundings: height, temperature and wind.")],
    max_temperature: Annotated[
        float | None, typer.Option(min=-90, max=60, help="The day's highest at the ground, °C.")
    ] = None,
    *,
    table_options: TableOptions,
) -> Results:
    """Give the afternoon's mixing height and ventilation rate, by Holzworth's method."""
    from kerbwatch.studies.mixing_height import MixedLayer, read_mixed_layers

    table = read_table(file, table_options)
    layers = read_mixed_layers(table, max_temperature)
    rows = [structs.astuple(layer)[:-1] for layer in layers]
    days = ResultTable("days", "By day", MixedLayer.__struct_fields__[:-1], rows)
    title = "Mixing height and ventilation rate"
    return Results(title, {"days": to_builtins(layers)}, [days], table.notes)
