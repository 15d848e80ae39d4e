"""What a study hands back, in the one form that is printed, given as JSON and saved."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from markupsafe import Markup

from kerbwatch.core.array_averaging import Floats
from kerbwatch.core.quantities import QUANTITIES, label
from kerbwatch.files import pages

Row = Sequence[object]

_WORDS = {
    name: label(name) for name, each in QUANTITIES.items() if each.kind in ("gas", "particles")
}
_WORDS |= {"sox": "SOx", "hc": "HC", "spm": "SPM", "gj": "GJ", "rmse": "RMSE", "r2": "R²"}
_UNIT_ENDINGS = {"percent": "%", "kmh": "km/h", "t": "t", "km": "km", "kg": "kg", "m": "m"}


def in_words(key: str) -> str:
    """`nox_t` as `NOx (t)`, which people can read and a narrow column can wrap."""
    words = [_WORDS.get(word, word) for word in key.split("_")]
    if len(words) > 1 and words[-1] in _UNIT_ENDINGS and words[-2] not in ("per", "g", "vehicle"):
        words[-1] = f"({_UNIT_ENDINGS[words[-1]]})"
    return " ".join(words)


@dataclass(frozen=True)
class ResultTable:
    """A long table passes a function for `rows`, which is called only when they are wanted."""

    name: str  # of its CSV file, without the suffix
    title: str
    headings: Sequence[str]
    rows: Sequence[Row] | Callable[[], Iterable[Row]]
    printed: bool = True  # if not, it is on the page and in CSV only
    on_page: bool = True

    def each_row(self) -> Iterable[Row]:
        return self.rows() if callable(self.rows) else self.rows


@dataclass(frozen=True)
class Results:
    title: str
    document: Mapping[str, Any]  # for --json, which adds `notes`
    tables: Sequence[ResultTable]
    notes: Sequence[str] = ()  # assumptions and warnings
    figures: Callable[[], Iterable[Markup]] = tuple  # called only for a page
    main_table: str | None = None  # the one that a single CSV file holds; by default the first


def chart(
    caption: str,
    x: Sequence[object],
    series: Mapping[str, Sequence[float | None]],
    axis_titles: tuple[str, str],
    *,
    bars: bool = False,
) -> Markup:
    """Lines, or stacked bars, of several series over one axis."""
    from plotly import graph_objects as go

    labels = [pages.plot_text(tick) if isinstance(tick, str) else tick for tick in x]
    plot = go.Figure()
    for name, values in series.items():
        trace = {"x": labels, "y": list(values), "name": pages.plot_text(name)}
        plot.add_trace(go.Bar(**trace) if bars else go.Scatter(**trace, mode="lines"))
    plot.update_layout(barmode="stack", showlegend=len(series) > 1)
    named = any(isinstance(tick, str) for tick in x)
    plot.update_xaxes(title=pages.plot_text(axis_titles[0]), type="category" if named else None)
    plot.update_yaxes(title=pages.plot_text(axis_titles[1]), rangemode="tozero")
    return pages.figure(plot, caption)


def or_none(values: Floats) -> list[float | None]:
    """The values with None for NaN, as JSON and tables want them."""
    return [None if math.isnan(value) else value for value in values.tolist()]
