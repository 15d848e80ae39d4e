from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.cli._output import JsonOption, new_app, print_json
from kerbwatch.core.config import is_loopback

app = new_app()


def _port(help_text: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(min=1, max=65_535, help=help_text)
    return option


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(help="Where the set-up goes.")] = Path(),
    station: Annotated[
        list[str] | None, typer.Option(help="Give this station a login; may be repeated.")
    ] = None,
    host: Annotated[
        str | None, typer.Option(help="The name or address at which stations reach this machine.")
    ] = None,
    listen: Annotated[
        str | None, typer.Option(help="Take stations only on this address of the machine.")
    ] = None,
    user: Annotated[str | None, typer.Option(help="The account that runs the services.")] = None,
    station_port: Annotated[int | None, _port("The broker's TLS port; 8883 at first.")] = None,
    edge_port: Annotated[int, _port("The broker's loopback port. First run only.")] = 1883,
    web_port: Annotated[int, _port("The live page's port. First run only.")] = 8080,
    influx: Annotated[
        str | None, typer.Option(help="The time-series store's URL. First run only.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Write a production set-up: configuration, Mosquitto with TLS, and systemd units.

    Run it again to add stations or renew the broker's certificate.
    """
    from kerbwatch.server.deploy.folder import Folder, choose_deployment, saved_deployment

    earlier = saved_deployment(folder)
    given = {"host": host, "listen": listen, "user": user, "station_port": station_port}
    deployment = choose_deployment(earlier, given)
    written = Folder(folder, deployment)
    written.write(station or [], edge_port=edge_port, web_port=web_port, influx_url=influx)
    if as_json:
        print_json({"folder": str(written.path), "written": written.changed})
        return
    print(f"Wrote in {written.path}:", *written.changed, sep="\n  ")
    if is_loopback(deployment.host):
        print("\nOnly this machine can reach the broker. For real stations, run again with --host.")
    if earlier:
        print("\nThen:\n  systemctl daemon-reload\n  systemctl restart kerbwatch-broker kerbwatch")
    else:
        print(f"\nThen, as root:\n  systemctl link {written.path}/systemd/*")
        print("  systemctl enable --now kerbwatch-broker kerbwatch kerbwatch-backup.timer")
    print(f"  kerbwatch doctor --config {written.path / 'kerbwatch.toml'}")
