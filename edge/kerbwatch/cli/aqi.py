import math
from typing import Annotated

import typer

from kerbwatch.cli._output import JsonOption, new_app, note, print_json, print_table
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.quantities import PARTICLES
from kerbwatch.core.units import symbol
from kerbwatch.files.tables import name_key, recognise
from kerbwatch.files.toml_files import suggestion
from kerbwatch.models.standards.aqi import NOWCAST_HOURS, category, nowcast, scales

app = new_app()

_GAPS = ("-", "", "na", "nan")
_LARGEST = 1e6
_OTHER_SCALE = {
    "o3": "8 h ozone above 0.200 ppm has no index of its own: use o3-1h. Values are in ppm.",
    "so2": "1 h SO₂ stops at index 200: from 305 ppb, use so2-24h.",
}


def _scale_name(pollutant: str) -> str:
    by_key = {name_key(name): name for name in scales()} | {"o38h": "o3"}
    name = by_key.get(name_key(pollutant)) or (recognise(pollutant) or ("",))[0]
    if name not in scales():
        raise KerbwatchError(f"no AQI for {pollutant!r}; {suggestion(pollutant, scales())}")
    return name


def _concentration(text: str) -> float | None:
    if text.lower() in _GAPS:
        return None
    try:
        value = float(text)
    except ValueError:
        value = math.inf
    if not abs(value) <= _LARGEST:
        raise KerbwatchError(f"{text!r} is not a concentration; write it as 35.4, or - for a gap")
    return value


# Unknown options pass as values, since monitors report slightly negative ones.
@app.command(context_settings={"ignore_unknown_options": True})
def aqi(
    pollutant: Annotated[
        str,
        typer.Argument(
            help="pm25, pm10 (24 h, µg/m³); o3, co (8 h, ppm); no2, so2 (1 h, ppb); "
            "o3-1h (ppm); so2-24h (ppb)."
        ),
    ],
    values: Annotated[list[str], typer.Argument(help="Concentrations; - stands for a gap.")],
    as_nowcast: Annotated[
        bool,
        typer.Option("--nowcast", help="Take the values as hourly particle means, oldest first."),
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Give the US Air Quality Index of concentrations."""
    name = _scale_name(pollutant)
    scale = scales()[name]
    concentrations = [_concentration(text) for text in values]
    if as_nowcast:
        if name not in PARTICLES:
            raise KerbwatchError("--nowcast goes with pm25 and pm10")
        if len(values) > NOWCAST_HOURS:
            note(f"The NowCast uses only the last {NOWCAST_HOURS} hours.")
        concentrations = [nowcast(concentrations)]
    indices = [None if value is None else scale.index(value) for value in concentrations]
    categories = [None if index is None else category(index) for index in indices]
    given = [value for value in concentrations if value is not None]
    if name in _OTHER_SCALE and max(given, default=0) >= scale.rows[-1][1] + 10**-scale.decimals:
        note(_OTHER_SCALE[name])
    if min(given, default=0) < 0:
        note("A negative concentration counts as zero.")
    if as_json:
        weighted = {"nowcast": concentrations[0]} if as_nowcast else {}
        print_json({"aqi": indices, "category": categories, **weighted})
        return
    print_table(
        [
            f"{'NowCast' if as_nowcast else scale.averaging}, {symbol(scale.unit)}",
            "AQI",
            "Category",
        ],
        [
            [value, index, words or ("not enough data" if value is None else "below this scale")]
            for value, index, words in zip(concentrations, indices, categories, strict=True)
        ],
    )
