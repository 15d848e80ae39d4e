"""`kerbwatch simulate-gas`: a technician's gas kit for a simulated station."""

from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.cli._output import new_app, note
from kerbwatch.core.errors import KerbwatchError

app = new_app()


def _amounts(text: str) -> dict[str, float]:
    try:
        pairs = (each.split("=") for each in text.split(","))
        return {name.strip(): float(amount) for name, amount in pairs}
    except ValueError:
        raise KerbwatchError(
            f"cannot apply {text!r}: give zero, off, or the like of no2_ppb=400 or laeq_db=94"
        ) from None


@app.command()
def simulate_gas(
    folder: Annotated[Path, typer.Argument(help="A simulated station's folder.")],
    what: Annotated[
        str | None, typer.Argument(help="zero, off, or the like of no2_ppb=400 or laeq_db=94.")
    ] = None,
    no_flow: Annotated[bool, typer.Option("--no-flow", help="Leave the valve shut.")] = False,
    wear: Annotated[
        str | None, typer.Option(metavar="CHANNEL", help="Age this sensor, as the next three say.")
    ] = None,
    offset: Annotated[float, typer.Option(help="In the channel's unit.")] = 0,
    sensitivity: Annotated[float, typer.Option(help="The share left; 0 is a dead sensor.")] = 1,
    drift: Annotated[float, typer.Option(help="What the offset gains in a day.")] = 0,
) -> None:
    """Apply test gas or a sound calibrator to a simulated station, or wear its sensors."""
    from kerbwatch_sim.gas_kit import GasKit

    if not wear and (what is None or (offset, sensitivity, drift) != (0, 1, 0)):
        raise KerbwatchError("say what to apply, or name the sensor to age with --wear CHANNEL")
    kit = GasKit(folder)
    if wear:
        if not wear.endswith(("_ppb", "_percent")) and wear != "laeq_db":
            raise KerbwatchError(f"--wear takes a channel such as no2_ppb or laeq_db, not {wear!r}")
        kit.wear(wear, offset, sensitivity, drift)
        note(f"Simulated: {wear} is {offset:+g} off, with {sensitivity:.0%} of its sensitivity")
    if what is None:
        return
    amounts = {} if what in ("zero", "off") else _amounts(what)
    if what == "off":
        kit.remove()
    elif amounts.keys() == {"laeq_db"}:
        kit.sound(amounts["laeq_db"])
    else:
        kit.apply(amounts, flows=not no_flow)
    note(f"Simulated: {what}" + (", with no flow" if no_flow else ""))
