from typing import Annotated

import typer

from kerbwatch.cli._output import JsonOption, note, print_json, print_table


def status(
    port: Annotated[str, typer.Option(help="The board's USB serial port.")],
    wait_s: Annotated[
        float,
        typer.Option("--wait", min=1, help="Seconds to wait for first samples and for the edge."),
    ] = 90,
    as_json: JsonOption = False,
) -> None:
    """Test a station over USB, and say what to check. The status is 1 unless all of it works."""
    from kerbwatch.station.status import examine

    findings = examine(port, wait_s, note)
    works = all(finding.state in ("ok", "warning") for finding in findings)
    if as_json:
        print_json({"ok": works, "checks": [finding._asdict() for finding in findings]})
        raise typer.Exit(int(not works))
    print_table(["Part", "State", "Found"], [finding[:3] for finding in findings])
    print()
    for finding in sorted(findings, key=lambda finding: finding.state != "failure"):
        if finding.fix:
            print(f"{finding.part}: {finding.fix}.")
    if works:
        print("The station works.")
    elif not any(finding.state == "failure" for finding in findings):
        print("Not everything could be tested yet. Run this again, or give a longer --wait.")
    raise typer.Exit(int(not works))
