from pathlib import Path
from typing import Annotated, Literal

import typer

from kerbwatch.cli._output import JsonOption, note, print_json
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.resources import firmware_dir


def provision(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="SETTINGS.json...",
            help="The station's parts, its Wi-Fi, and its file from credentials/. They are merged.",
        ),
    ],
    port: Annotated[str | None, typer.Option(help="The board's USB serial port.")] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Only check the settings. Needs no board.")
    ] = False,
    unsent: Annotated[
        Literal["keep", "discard"] | None,
        typer.Option(help="What becomes of records that the board made under another name."),
    ] = None,
    firmware: Annotated[
        Path | None, typer.Option(help="A folder that holds main.py. By default, this version's.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Install the firmware and checked settings over USB. The log and calibrations stay."""
    from kerbwatch.station.provision import provision as install
    from kerbwatch.station.settings_files import read_settings

    firmware = firmware or firmware_dir()
    settings = read_settings(files, firmware)
    if check:
        if as_json:
            print_json({"station": settings["station"]})
        else:
            print(f"The settings of {settings['station']} are valid.")
        return
    if not port:
        raise KerbwatchError("give --port, or --check to check the settings alone")
    done = install(port, settings, firmware, unsent, note)
    if as_json:
        print_json(done._asdict())
        return
    for warning in done.warnings:
        note(f"Warning: {warning}.")
    log = "Its log was kept" if done.log == "kept" else "It has a new log"
    print(f"{done.station} runs firmware {done.version}. {log}.")
    print(f"Next: kerbwatch station status --port {port}")
