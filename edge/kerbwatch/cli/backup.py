from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.cli._output import ConfigOption, JsonOption, new_app, print_json
from kerbwatch.files.config_file import load_config
from kerbwatch.server.store.backup import back_up

app = new_app()


@app.command()
def backup(
    target: Annotated[Path, typer.Argument(help="A new file, or a folder for dated backups.")],
    config: ConfigOption,
    keep: Annotated[
        int | None, typer.Option(min=1, help="Then delete all but this many dated backups.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Copy the database into one checked file, while the edge goes on serving."""
    path = back_up(Path(load_config(config).data_dir), target, keep)
    size = path.stat().st_size
    if as_json:
        print_json({"file": str(path), "bytes": size})
    else:
        print(f"Wrote {path} ({size / 1e6:.1f} MB)")
