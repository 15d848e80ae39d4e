import logging

import typer

from kerbwatch.cli._output import ConfigOption, JsonOption, new_app, print_json, print_table

app = new_app()


@app.command()
def doctor(config: ConfigOption, as_json: JsonOption = False) -> None:
    """Check a live edge, and say what to fix. The status is 1 if anything fails."""
    from kerbwatch.server.deploy.doctor import examine

    logging.disable()  # the verdicts say it all
    verdicts = list(examine(config))
    failed = any(verdict.state == "failure" for verdict in verdicts)
    if as_json:
        print_json({"ok": not failed, "checks": [verdict._asdict() for verdict in verdicts]})
    else:
        rows = [[check, state, found, fix or ""] for check, state, found, fix in verdicts]
        print_table(["Check", "State", "Found", "To fix"], rows)
    raise typer.Exit(int(failed))
